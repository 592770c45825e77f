// Dense FP32 routines for calibration and the solver.
#pragma once

#include "cpu/backend.h"
#include "lib/core/operands.h"

namespace lowbit {

void multiply(Backend& backend, const Product& product);
// A square may be transposed in place.
void transpose(Backend& backend, const Matrix& input, const Matrix& output);
void mirrorLower(Backend& backend, const Matrix& square);

// Replaces a small symmetric block by the lower triangular L with block = L' L, reading its lower half.
// False if the block is not positive definite.
bool factorBlock(const Matrix& block);

}  // namespace lowbit
