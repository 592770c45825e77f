// Linked before cpu/dispatch.cc, whose function it replaces.
#include "cpu/dispatch.h"

std::vector<const lowbit::Kernels*> lowbit::supportedKernels() { return {&kScalarKernels, &kAvx512Kernels}; }
