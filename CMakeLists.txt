# The addon with CUDA. `npm run build:cuda` runs this through cmake-js, after node-gyp has compiled the rest.
cmake_minimum_required(VERSION 3.31)
project(lowbit LANGUAGES CXX CUDA)

set(ARCHITECTURES 80 89 90 100 120 CACHE STRING "Those that get machine code")
option(SHARED_RUNTIME_TOO "Also link a copy against the shared CUDA runtime, which the tests replace" OFF)

find_package(CUDAToolkit REQUIRED)

# The architectures that match `pattern` are assembled from one PTX. That is kept too, as text: later GPUs compile it,
# and the tests interpret it. Without contraction, integer layers give the CPU's bits. A register spill fails the build.
# Warning 1675 is about the pragmas for GCC in lib/.
function(add_part name ptx pattern)
  set(code ${ARCHITECTURES})
  list(FILTER code INCLUDE REGEX "${pattern}")
  list(TRANSFORM code PREPEND ,sm_)
  list(JOIN code "" code)
  add_library(${name} OBJECT ${ARGN})
  target_include_directories(${name} PRIVATE .)
  target_include_directories(${name} SYSTEM PRIVATE ${CUDAToolkit_INCLUDE_DIRS})
  target_compile_features(${name} PRIVATE cxx_std_20 cuda_std_20)
  set_target_properties(${name} PROPERTIES
    POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden CUDA_VISIBILITY_PRESET hidden CUDA_ARCHITECTURES OFF
    # Most of a small file's time goes into CUDA's own headers.
    UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_compile_options(${name} PRIVATE "$<$<COMPILE_LANGUAGE:CXX>:-Werror=switch>" "$<$<COMPILE_LANGUAGE:CUDA>:SHELL:
    -arch=compute_${ptx} -code=compute_${ptx}${code} --no-compress --threads=0 -Xcompiler=-Werror=switch
    --fmad=false --expt-relaxed-constexpr -Werror=all-warnings -diag-suppress=1675 -Xptxas=--warn-on-spills>")
  set(objects ${objects} $<TARGET_OBJECTS:${name}> PARENT_SCOPE)
endfunction()

file(GLOB sources CONFIGURE_DEPENDS cuda/*.cc cuda/kernels/*.cu)
list(FILTER sources EXCLUDE REGEX "(int8|short|int4|fp8)_product")
add_part(backend 80 . ${sources})
add_part(products 80 . cuda/kernels/int8_product.cu cuda/kernels/short_product.cu)
add_part(int4 80 ^8 cuda/kernels/int4_product.cu)
add_part(fp8 89 "^(89|9|1)" cuda/kernels/fp8_product.cu)

set(built ${CMAKE_SOURCE_DIR}/build/Release/obj.target)

function(add_addon name runtime folder)
  add_library(${name} MODULE ${objects} ${built}/lowbit/lib/addon/addon.o)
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
