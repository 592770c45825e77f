#include "cpu/simd/avx512.h"

#include "cpu/dispatch.h"
#include "cpu/isa/avx512_rows.h"
#include "cpu/kernels/coarse_product.h"
#include "cpu/kernels/permute_product.h"
#include "cpu/kernels/table.h"

constinit const lowbit::Kernels lowbit::kAvx512Kernels =
    lowbit::avx512::tableWith(lowbit::avx512::permuteProduct, &lowbit::avx512::kCoarseKernels);
