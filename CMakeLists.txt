# The addon with CUDA. `npm run build:cuda` runs this through cmake-js, after node-gyp has compiled the rest.
cmake_minimum_required(VERSION 3.31)
project(lowbit LANGUAGES CXX CUDA)

set(CUTLASS_INCLUDE "" CACHE PATH "The folder of CUTLASS's headers")
option(SHARED_RUNTIME_TOO "Also link a copy against the shared CUDA runtime, which the tests replace" OFF)

find_package(CUDAToolkit REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS cuda/*.cc cuda/kernels/*.cu)
add_library(backend OBJECT ${sources})
target_include_directories(backend PRIVATE .)
target_include_directories(backend SYSTEM PRIVATE ${CUDAToolkit_INCLUDE_DIRS} ${CUTLASS_INCLUDE})
target_compile_features(backend PRIVATE cxx_std_20 cuda_std_20)
set_target_properties(backend PROPERTIES
  POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden CUDA_VISIBILITY_PRESET hidden CUDA_ARCHITECTURES OFF
  # Most of a small file's time goes into CUDA's own headers.
  UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
set_source_files_properties(cuda/kernels/tensor_product.cu cuda/kernels/fused_product.cu PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

# Every architecture is assembled from one PTX. It is kept too, as text: later GPUs compile it, and the tests
# interpret it. Without contraction, integer layers give the CPU's bits. A register spill fails the build.
# Warning 1675 is about the pragmas for GCC in lib/.
target_compile_options(backend PRIVATE "$<$<COMPILE_LANGUAGE:CXX>:-Werror=switch>" "$<$<COMPILE_LANGUAGE:CUDA>:SHELL:
  -arch=compute_80 -code=compute_80,sm_80,sm_89,sm_90,sm_120 --no-compress --threads=0 -Xcompiler=-Werror=switch
  --fmad=false --expt-relaxed-constexpr -Werror=all-warnings -diag-suppress=1675 -Xptxas=--warn-on-spills>")

set(built ${CMAKE_SOURCE_DIR}/build/Release/obj.target)

function(add_addon name runtime folder)
  add_library(${name} MODULE $<TARGET_OBJECTS:backend> ${built}/lowbit/lib/addon/addon.o)
  target_link_libraries(${name} PRIVATE ${built}/core.a ${runtime})
  target_link_options(${name} PRIVATE LINKER:-z,nodelete)
  set_target_properties(${name} PROPERTIES
    OUTPUT_NAME lowbit PREFIX "" SUFFIX .node LIBRARY_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR}/${folder}
    LINKER_LANGUAGE CXX CUDA_RUNTIME_LIBRARY None SKIP_BUILD_RPATH ON)
endfunction()

add_addon(lowbit CUDA::cudart_static Release)
if(SHARED_RUNTIME_TOO)
  add_addon(lowbit_shared CUDA::cudart Shared)
endif()
