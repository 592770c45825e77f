#pragma once

#include <vector>

#include "cpu/kernels.h"

namespace lowbit {

extern const Kernels kScalarKernels;
extern const Kernels kAvx2Kernels;
extern const Kernels kAvx512Kernels;
extern const Kernels kNeonKernels;

// Each of these replaces a few kernels of one of the above.
Kernels avxVnniKernels();
Kernels avx512BwKernels();
Kernels amxKernels();
Kernels i8mmKernels();

// The instruction sets that this processor and its operating system can run, slowest first.
const std::vector<Kernels>& supportedKernels();

}  // namespace lowbit
