cmake_minimum_required(VERSION 3.19)
project(hello C)

find_package(libkv ${WANTED} REQUIRED)
# A project's parts may each ask for it.
find_package(libkv REQUIRED)

add_executable(shared ../../../capi/examples/hello.c)
target_link_libraries(shared PRIVATE libkv::kv)

add_executable(static ../../../capi/examples/hello.c)
target_link_libraries(static PRIVATE libkv::kv_static)
