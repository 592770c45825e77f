#include "cpu/simd/i8mm.h"

#include "cpu/dispatch.h"
#include "cpu/kernels/octet_product.h"

lowbit::Kernels lowbit::i8mmKernels() {
  Kernels kernels = kNeonKernels;
  kernels.name = i8mm::kName;
  kernels.integerProduct = [](const PackedProduct& product) {
    if (!i8mm::octetProduct(product)) kNeonKernels.integerProduct(product);
  };
  return kernels;
}
