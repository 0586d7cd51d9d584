# The developers' build: sanitizers, and the compile database for clang-tidy. Users get binding.gyp.
cmake_minimum_required(VERSION 3.18)
project(prereg LANGUAGES CXX)

set(NODE_INCLUDE_DIR "" CACHE PATH "The directory that holds node_api.h and uv.h")
option(PREREG_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

add_compile_definitions(
  NAPI_VERSION=8 NAPI_CPP_EXCEPTIONS NODE_ADDON_API_CPP_EXCEPTIONS_ALL NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS)
add_compile_options(-Wall -Wextra -Werror)
add_link_options(LINKER:-z,nodelete) # see addons.gypi
include_directories(.)
include_directories(SYSTEM ${NODE_INCLUDE_DIR} ../node_modules/node-addon-api)
if(PREREG_SANITIZE)
  # Node is built without type information, so the vptr check would refuse every shared_ptr that V8 hands us.
  add_compile_options(-fsanitize=address,undefined -fno-sanitize=vptr -fno-sanitize-recover=all -fno-omit-frame-pointer -g)
  add_link_options(-fsanitize=address,undefined)
  # Most of the time would go to instrumenting and optimising napi.h once for each source.
  add_compile_options(-O1)
  set(CMAKE_UNITY_BUILD ON)
endif()

foreach(addon core verbs)
  file(GLOB sources CONFIGURE_DEPENDS ${addon}/*.cc)
  add_library(prereg_${addon} SHARED ${sources})
  set_target_properties(prereg_${addon} PROPERTIES PREFIX "" SUFFIX ".node")
endforeach()
file(GLOB lwk_sources CONFIGURE_DEPENDS lwk/*.cc)
target_sources(prereg_verbs PRIVATE ${lwk_sources})
target_include_directories(prereg_verbs SYSTEM PRIVATE ../kmod)
target_link_libraries(prereg_verbs PRIVATE ibverbs dl)

# clang-tidy takes longer over napi.h than over any file of ours, so it gets each directory as one source.
# Clang's analyzer follows paths through included sources only if the including file has UnifiedSource in its name.
foreach(directory core verbs lwk)
  file(GLOB includes CONFIGURE_DEPENDS ${directory}/*.cc)
  list(TRANSFORM includes REPLACE "(.+)" "#include \"\\1\"  // NOLINT(bugprone-suspicious-include)\n")
  file(WRITE ${CMAKE_BINARY_DIR}/UnifiedSource-${directory}.cc ${includes})
  add_library(tidy_${directory} OBJECT EXCLUDE_FROM_ALL ${CMAKE_BINARY_DIR}/UnifiedSource-${directory}.cc)
  target_include_directories(tidy_${directory} SYSTEM PRIVATE ../kmod)
endforeach()
