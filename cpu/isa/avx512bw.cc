#include "cpu/simd/avx512bw.h"

#include "cpu/dispatch.h"
#include "cpu/kernels/coarse_product.h"
#include "cpu/kernels/packed_cache.h"
#include "cpu/kernels/pair_product.h"

// These are all the kernels of AVX-512 that use VNNI.
lowbit::Kernels lowbit::avx512BwKernels() {
  Kernels kernels = kAvx512Kernels;
  kernels.name = avx512bw::kName;
  kernels.wrapping = kAvx2Kernels.wrapping;
  kernels.coarse = &avx512bw::kCoarseKernels;
  kernels.integerProduct = avx512bw::integerProduct;
  kernels.scorePackedKeys = avx512bw::scorePackedKeys;
  kernels.spinIntegers = avx512bw::spinIntegers;
  return kernels;
}
