#include "cpu/simd/neon.h"

#include "cpu/dispatch.h"
#include "cpu/kernels/quad_product.h"
#include "cpu/kernels/table.h"

constinit const lowbit::Kernels lowbit::kNeonKernels = lowbit::neon::tableWith(lowbit::neon::integerProduct);
