#pragma once

#include <vector>

#include "cpu/kernels.h"

namespace lowbit {

extern const Kernels kScalarKernels;
extern const Kernels kAvx2Kernels;
extern const Kernels kAvx512Kernels;
extern const Kernels kNeonKernels;

// The instruction sets that this processor and its operating system can run, slowest first.
std::vector<const Kernels*> supportedKernels();

}  // namespace lowbit
