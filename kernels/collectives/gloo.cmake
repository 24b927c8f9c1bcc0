# A module of its own, so that only ranks that use Gloo need its shared library.
find_path(GLOO_INCLUDE gloo/allreduce.h)
find_library(GLOO_LIBRARY gloo)
if(NOT GLOO_INCLUDE OR NOT GLOO_LIBRARY)
  message(FATAL_ERROR "Gloo's headers or library are missing: install both, or name their prefix in CMAKE_PREFIX_PATH")
endif()

add_library(headshard-gloo MODULE binding/gloo_addon.cc collectives/gloo.cc)
set_target_properties(headshard-gloo PROPERTIES PREFIX "" SUFFIX ".node")
target_include_directories(headshard-gloo SYSTEM PRIVATE ${GLOO_INCLUDE} ${NODE_API_INCLUDE} ${NODE_ADDON_API_INCLUDE})
target_compile_definitions(headshard-gloo PRIVATE NAPI_VERSION=8 NAPI_CPP_EXCEPTIONS NODE_ADDON_API_CPP_EXCEPTIONS_ALL)
target_link_libraries(headshard-gloo PRIVATE ${GLOO_LIBRARY} Threads::Threads)
