# The CUDA module. setup/cuda-toolkit.js finds nvcc and gives the paths of the libraries.
cmake_minimum_required(VERSION 3.18)
set(CMAKE_CUDA_ARCHITECTURES OFF)
project(headshard_cuda CXX CUDA)

include(module.cmake)
set(CMAKE_CXX_FLAGS_RELEASE -O2)
set(CMAKE_CUDA_FLAGS_RELEASE -O2)
set(CMAKE_CUDA_VISIBILITY_PRESET hidden)
set(CMAKE_CUDA_STANDARD 20)
# CMake before 3.25.2 does not know this flag.
set(CMAKE_CUDA20_EXTENSION_COMPILE_OPTION -std=c++20)
list(JOIN host_flags "," joined_host_flags)
# Machine code for both generations comes from one PTX, which is kept for later GPUs.
set(nvcc_flags --extended-lambda --expt-relaxed-constexpr -Xcompiler=${joined_host_flags}
  -arch=compute_80 -code=sm_80,sm_90,compute_80)
if(HEADSHARD_WARNINGS_AS_ERRORS)
  list(APPEND nvcc_flags -Werror=all-warnings -Xptxas=--warn-on-spills,--warning-as-error)
endif()

add_cuda_module()
target_compile_options(headshard-cuda PRIVATE
  "$<$<COMPILE_LANGUAGE:CXX>:${host_flags}>" "$<$<COMPILE_LANGUAGE:CUDA>:${nvcc_flags}>")
target_include_directories(headshard-cuda SYSTEM PRIVATE ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES} ${NCCL_INCLUDE})
target_link_libraries(headshard-cuda PRIVATE ${CUBLAS_LIBRARY} ${NCCL_LIBRARY})
