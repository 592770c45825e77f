#include "cpu/simd/avx2.h"

#include "cpu/dispatch.h"
#include "cpu/kernels/pair_product.h"
#include "cpu/kernels/table.h"

const lowbit::Kernels lowbit::kAvx2Kernels = lowbit::avx2::kTable;
