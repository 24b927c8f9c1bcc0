cmake_minimum_required(VERSION 3.16)
project(headshard CXX)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
option(HEADSHARD_WARNINGS_AS_ERRORS "Fail on any compiler warning" OFF)

# Multiply-adds are fused only where the source says so, so that all tile shapes round alike.
add_compile_options(-Wall -Wextra -ffp-contract=off -fno-math-errno -fno-strict-aliasing)
if(HEADSHARD_WARNINGS_AS_ERRORS)
  add_compile_options(-Werror)
endif()
include_directories(${CMAKE_CURRENT_SOURCE_DIR})
find_package(Threads REQUIRED)

add_library(headshard_cpu STATIC
  core/program.cc
  core/queue.cc
  core/resources.cc
  collectives/shared_memory.cc
  cpu/attention.cc
  cpu/backend.cc
  cpu/entries.cc
  cpu/experts.cc
  cpu/forms.cc
  cpu/matmul.cc
  cpu/memory.cc
  cpu/packed_matrix.cc
  cpu/sampler.cc
  cpu/thread_pool.cc)
target_link_libraries(headshard_cpu PUBLIC Threads::Threads)

# Compiles cpu/vector once more, in its own namespace, for one instruction set.
function(add_form name)
  add_library(form_${name} OBJECT
    cpu/vector/attend_few_rows.cc
    cpu/vector/attend_many_rows.cc
    cpu/vector/float_matmul.cc
    cpu/vector/form.cc
    cpu/vector/integer_matmul.cc
    cpu/vector/rowwise.cc)
  target_compile_definitions(form_${name} PRIVATE HEADSHARD_FORM=${name})
  target_compile_options(form_${name} PRIVATE ${ARGN})
  target_sources(headshard_cpu PRIVATE $<TARGET_OBJECTS:form_${name}>)
endfunction()

# Narrowest first: the linker keeps the first copy of an inline function that the forms share.
add_form(portable -DHEADSHARD_PORTABLE)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(avx2 -mavx2 -mfma -mf16c)
  set(avx512 ${avx2} -mavx512f -mavx512bw -mavx512dq -mavx512vl -mavx512vnni)
  add_form(avx2 ${avx2})
  add_form(avx512 ${avx512})
  add_form(avx512bf16 ${avx512} -mavx512bf16)
endif()

if(NODE_API_INCLUDE)
  add_library(headshard MODULE binding/addon.cc)
  set_target_properties(headshard PROPERTIES PREFIX "" SUFFIX ".node")
  target_include_directories(headshard SYSTEM PRIVATE ${NODE_API_INCLUDE} ${NODE_ADDON_API_INCLUDE})
  target_compile_definitions(headshard PRIVATE NAPI_VERSION=8 NAPI_CPP_EXCEPTIONS NODE_ADDON_API_CPP_EXCEPTIONS_ALL)
  target_link_libraries(headshard PRIVATE headshard_cpu)
  if(APPLE)
    target_link_options(headshard PRIVATE -undefined dynamic_lookup)
  endif()
endif()
