#include "cpu/simd/avx2.h"

#include "cpu/dispatch.h"
#include "cpu/kernels/coarse_product.h"
#include "cpu/kernels/pair_product.h"
#include "cpu/kernels/table.h"
#include "cpu/kernels/trellis_loudness.h"

constinit const lowbit::Kernels lowbit::kAvx2Kernels = lowbit::avx2::tableWith(
    lowbit::avx2::integerProduct, &lowbit::avx2::kCoarseKernels, &lowbit::avx2::kWrappingKernels);
