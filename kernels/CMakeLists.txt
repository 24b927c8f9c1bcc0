cmake_minimum_required(VERSION 3.16)
project(headshard CXX)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
option(HEADSHARD_WARNINGS_AS_ERRORS "Fail on any compiler warning" OFF)

# Multiply-adds are fused only where the source says so, so that all tile shapes round alike.
add_compile_options(-O2 -ftree-vectorize -Wall -Wextra -ffp-contract=off -fno-math-errno -fno-strict-aliasing)
if(HEADSHARD_WARNINGS_AS_ERRORS)
  add_compile_options(-Werror)
endif()
include_directories(${CMAKE_CURRENT_SOURCE_DIR})
find_package(Threads REQUIRED)
include(unit.cmake)

add_unit(shared_units core.cc
  core/cache_operations.cc
  core/prefill_operations.cc
  core/program.cc
  core/queue.cc
  core/resources.cc
  core/sparse_operations.cc
  core/state_operations.cc
  collectives/shared_memory.cc)
add_unit(shared_units cpu.cc
  cpu/attention.cc
  cpu/backend.cc
  cpu/choosing.cc
  cpu/clusters.cc
  cpu/entries.cc
  cpu/experts.cc
  cpu/forms.cc
  cpu/matmul.cc
  cpu/memory.cc
  cpu/merging.cc
  cpu/packed_matrix.cc
  cpu/peaks.cc
  cpu/prefill.cc
  cpu/recurrence.cc
  cpu/retained.cc
  cpu/sampler.cc
  cpu/scoring.cc
  cpu/sparse_weights.cc
  cpu/thread_pool.cc
  cpu/thresholded.cc)
add_library(headshard_cpu STATIC ${shared_units})
target_link_libraries(headshard_cpu PUBLIC Threads::Threads)

# Compiles some of cpu/vector once more, in a namespace of its own, for one instruction set.
function(add_form name flags)
  list(TRANSFORM ARGN PREPEND cpu/vector/)
  add_unit(unit ${name}.cc ${ARGN})
  add_library(form_${name} OBJECT ${unit})
  target_compile_definitions(form_${name} PRIVATE HEADSHARD_FORM=${name})
  target_compile_options(form_${name} PRIVATE ${flags})
  target_sources(headshard_cpu PRIVATE $<TARGET_OBJECTS:form_${name}>)
endfunction()

# Narrowest first: the linker keeps the first copy of an inline function that the forms share.
set(whole_form attend_few_rows.cc attend_many_rows.cc delta_rule.cc estimates.cc few_logits.cc float_matmul.cc
  forecast.cc form.cc integer_matmul.cc key_products.cc mix_values.cc peaks.cc rowwise.cc screening.cc selection.cc)
add_form(portable -DHEADSHARD_PORTABLE ${whole_form})
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(avx2 -mavx2 -mfma -mf16c)
  set(avx512 ${avx2} -mavx512f -mavx512bw -mavx512dq -mavx512vl -mavx512vnni)
  add_form(avx2 "${avx2}" ${whole_form})
  add_form(avx512 "${avx512}" ${whole_form})
  # These two add bfloat16 products to avx512.
  set(bfloats ${avx512} -mavx512bf16 -DHEADSHARD_BFLOAT_PRODUCTS)
  add_form(avx512bf16 "${bfloats}" dot_attention.cc dot_matmul.cc)
  include(CheckCXXCompilerFlag)
  check_cxx_compiler_flag(-mamx-bf16 compiles_amx)
  if(compiles_amx AND CMAKE_SYSTEM_NAME STREQUAL "Linux")
    add_form(amx "${bfloats};-mamx-tile;-mamx-bf16" amx_attention.cc amx_estimates.cc amx_matmul.cc amx_screening.cc)
    target_compile_definitions(headshard_cpu PRIVATE HEADSHARD_HAS_AMX)
  endif()
endif()

if(NODE_API_INCLUDE)
  add_library(headshard MODULE binding/addon.cc binding/device.cc)
  set_target_properties(headshard PROPERTIES PREFIX "" SUFFIX ".node")
  target_include_directories(headshard SYSTEM PRIVATE ${NODE_API_INCLUDE} ${NODE_ADDON_API_INCLUDE})
  target_compile_definitions(headshard PRIVATE NAPI_VERSION=8 NAPI_CPP_EXCEPTIONS NODE_ADDON_API_CPP_EXCEPTIONS_ALL)
  target_link_libraries(headshard PRIVATE headshard_cpu)
  if(APPLE)
    target_link_options(headshard PRIVATE -undefined dynamic_lookup)
  endif()
endif()

if(HEADSHARD_GLOO)
  include(collectives/gloo.cmake)
endif()
