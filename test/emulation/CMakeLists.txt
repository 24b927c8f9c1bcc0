# The CUDA back end's own sources, compiled for the host under the sanitizers. It is for tests only.
cmake_minimum_required(VERSION 3.18)
project(headshard_emulation CXX)

include(../../kernels/cuda/module.cmake)
set(CMAKE_CXX_FLAGS_RELEASE "")
set(sanitizers -fsanitize=address,alignment -fno-sanitize-recover=all)
add_compile_options(${host_flags} -g1 -Wno-unknown-pragmas)
include_directories(BEFORE include ${CMAKE_CURRENT_SOURCE_DIR})
add_link_options(${sanitizers})

# Fast and not instrumented: these check their own addresses.
add_unit(emulation_sources emulation.cc
  doubles/cublas.cc
  doubles/memory.cc
  doubles/runtime.cc
  doubles/streams.cc
  simt/fiber.cc
  simt/grid.cc
  simt/instructions.cc)
add_library(emulation OBJECT ${emulation_sources} doubles/nccl.cc)
target_compile_options(emulation PRIVATE -O2 -ftree-vectorize)

add_cuda_module()
set_source_files_properties(${kernel_sources} PROPERTIES LANGUAGE CXX COMPILE_OPTIONS "-xc++;-O1;-fno-sanitize-address-use-after-scope")
target_compile_options(headshard-cuda PRIVATE ${sanitizers})
target_link_libraries(headshard-cuda PRIVATE emulation)

add_executable(scenarios scenarios.cc)
target_compile_options(scenarios PRIVATE ${sanitizers})
target_link_libraries(scenarios PRIVATE emulation Threads::Threads)

# Node is not built with the sanitizer, so it has to load this first.
execute_process(COMMAND ${CMAKE_CXX_COMPILER} -print-file-name=libasan.so
  OUTPUT_VARIABLE runtime OUTPUT_STRIP_TRAILING_WHITESPACE)
if(NOT EXISTS "${runtime}")
  message(FATAL_ERROR "The emulated CUDA tests need GCC's address sanitizer (libasan)")
endif()
file(CREATE_LINK ${runtime} ${CMAKE_BINARY_DIR}/libasan.so SYMBOLIC)
