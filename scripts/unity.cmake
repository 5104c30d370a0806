set(CMAKE_UNITY_BUILD ON CACHE BOOL "")
# HiGHS then has about ten pieces, enough to keep a few cores busy.
set(CMAKE_UNITY_BUILD_BATCH_SIZE 24 CACHE STRING "")
