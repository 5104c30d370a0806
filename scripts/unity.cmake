# Builds HiGHS several times sooner. docs/benchmarks.md has the figures.

# Each of its files reads the same large headers, so they are joined.
set(CMAKE_UNITY_BUILD ON CACHE BOOL "")
# It then has about ten pieces. Some other sizes join files whose names clash.
set(CMAKE_UNITY_BUILD_BATCH_SIZE 24 CACHE STRING "")

# The lightest optimisation that still inlines. The tool's linear programs are small.
set(CMAKE_CXX_FLAGS_RELEASE "-Og -DNDEBUG" CACHE STRING "")
set(CMAKE_C_FLAGS_RELEASE "-Og -DNDEBUG" CACHE STRING "")

# Left to itself HiGHS prefers Clang, which has no level so light.
if(NOT DEFINED ENV{CXX})
  set(CMAKE_CXX_COMPILER c++)
endif()
if(NOT DEFINED ENV{CC})
  set(CMAKE_C_COMPILER cc)
endif()
