#include "cpu/simd/amx.h"

#include "cpu/dispatch.h"
#include "cpu/kernels/tile_product.h"

lowbit::Kernels lowbit::amxKernels() {
  Kernels kernels = kAvx512Kernels;
  kernels.name = "amx";
  kernels.integerProduct = [](const PackedProduct& product) {
    if (!avx512::tileProduct(product)) kAvx512Kernels.integerProduct(product);
  };
  return kernels;
}
