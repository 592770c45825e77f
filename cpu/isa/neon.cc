#include "cpu/simd/neon.h"

#include "cpu/dispatch.h"
#include "cpu/kernels/quad_product.h"
#include "cpu/kernels/table.h"

const lowbit::Kernels lowbit::kNeonKernels = lowbit::neon::kTable;
