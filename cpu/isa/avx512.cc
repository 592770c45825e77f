#include "cpu/simd/avx512.h"

#include "cpu/dispatch.h"
#include "cpu/kernels/quad_product.h"
#include "cpu/kernels/table.h"

const lowbit::Kernels lowbit::kAvx512Kernels = lowbit::avx512::kTable;
