#pragma once

#include "cpu/kernels.h"

namespace lowbit {

// Whether small integer products, of each size of tile, give the scalar code's bits. It takes about a millisecond.
bool agreesWithScalarCode(const Kernels& kernels);

}  // namespace lowbit
