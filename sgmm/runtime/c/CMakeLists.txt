# In your own project: add_subdirectory(THIS_FOLDER), and link to sgmm.
cmake_minimum_required(VERSION 3.13)
project(sgmm C)

add_library(sgmm
    band.c cepstra.c commands.c front_end.c graph.c model.c network.c pauses.c reader.c scorer.c
    search.c spectrum.c splicer.c stream.c tensor.c widening.c)
target_include_directories(sgmm PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
set_target_properties(sgmm PROPERTIES C_STANDARD 99 C_EXTENSIONS OFF)
if(NOT MSVC)
    target_compile_options(sgmm PRIVATE
        -fno-trapping-math -fno-math-errno $<$<CONFIG:>:-O3>)
    target_link_libraries(sgmm PUBLIC m)
endif()

if(UNIX AND CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
    add_executable(transcribe printing.c transcribe.c wav.c)
    target_link_libraries(transcribe sgmm)
endif()
