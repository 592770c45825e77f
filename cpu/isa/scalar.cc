#include "cpu/simd/scalar.h"

#include "cpu/dispatch.h"
#include "cpu/kernels/quad_product.h"
#include "cpu/kernels/table.h"

constinit const lowbit::Kernels lowbit::kScalarKernels = lowbit::scalar::tableWith(lowbit::scalar::integerProduct);
