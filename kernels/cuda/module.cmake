# What the CUDA module is made of, for the real build and for the emulated one.
get_filename_component(kernels ${CMAKE_CURRENT_LIST_DIR} DIRECTORY)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
option(HEADSHARD_WARNINGS_AS_ERRORS "Fail on any compiler warning" OFF)
set(host_flags -Wall -Wextra -fno-strict-aliasing)
if(HEADSHARD_WARNINGS_AS_ERRORS)
  list(APPEND host_flags -Werror)
endif()
include_directories(${kernels})
find_package(Threads REQUIRED)
include(${kernels}/unit.cmake)

# The slowest to compile come first.
set(kernel_sources ${kernels}/cuda/fused_matmul.cu)
add_unit(kernel_sources attention.cu
  cuda/attention/tensor_attention.cu
  cuda/attention/attention.cu
  cuda/attention/float_attention.cu
  cuda/attention/plan.cu)
add_unit(kernel_sources operations.cu
  cuda/anchors.cu
  cuda/cells.cu
  cuda/choosing.cu
  cuda/clusters.cu
  cuda/dequantize.cu
  cuda/entries.cu
  cuda/experts.cu
  cuda/merging.cu
  cuda/recurrence.cu
  cuda/retained.cu
  cuda/rowwise.cu
  cuda/runs.cu
  cuda/sampler.cu
  cuda/scoring.cu
  cuda/screening.cu
  cuda/sparse_weights.cu
  cuda/thresholded.cu)
add_unit(host_sources binding.cc
  binding/cuda_addon.cc
  binding/device.cc)
add_unit(host_sources host.cc
  collectives/nccl_group.cc
  core/cache_operations.cc
  core/prefill_operations.cc
  core/program.cc
  core/queue.cc
  core/resources.cc
  core/sparse_operations.cc
  core/state_operations.cc
  cuda/attention/tile_layout.cc
  cuda/backend.cc
  cuda/blas.cc
  cuda/context.cc
  cuda/gpus.cc
  cuda/matmul.cc
  cuda/matrix.cc
  cuda/memory.cc
  cuda/transfers.cc)

function(add_cuda_module)
  add_library(headshard-cuda MODULE ${kernel_sources} ${host_sources})
  set_target_properties(headshard-cuda PROPERTIES PREFIX "" SUFFIX ".node")
  target_include_directories(headshard-cuda SYSTEM PRIVATE ${NODE_API_INCLUDE} ${NODE_ADDON_API_INCLUDE})
  target_compile_definitions(headshard-cuda PRIVATE NAPI_VERSION=8 NAPI_CPP_EXCEPTIONS NODE_ADDON_API_CPP_EXCEPTIONS_ALL)
  target_link_libraries(headshard-cuda PRIVATE Threads::Threads)
endfunction()
