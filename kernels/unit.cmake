# Appends to the list named `units` one source that includes all the given ones. Most of a small file's time would go to
# its headers, which are then read once. The files of a unit share one anonymous namespace.
function(add_unit units name)
  set(unit ${CMAKE_CURRENT_BINARY_DIR}/units/${name})
  list(TRANSFORM ARGN REPLACE ".+" "#include \"\\0\"\n")
  string(CONCAT includes ${ARGN})
  file(GENERATE OUTPUT ${unit} CONTENT "${includes}")
  set(${units} ${${units}} ${unit} PARENT_SCOPE)
endfunction()
