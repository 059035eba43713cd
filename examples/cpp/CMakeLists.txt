cmake_minimum_required(VERSION 3.10)
project(refine_example CXX)

set(MASKTOF_DIR "" CACHE PATH "The folder that `masktof-cam model compile` wrote")
find_package(Threads REQUIRED)

add_executable(refine main.cpp "${MASKTOF_DIR}/masktof.o")
target_compile_features(refine PRIVATE cxx_std_11)
target_include_directories(refine PRIVATE "${MASKTOF_DIR}")
target_link_libraries(refine PRIVATE Threads::Threads)
