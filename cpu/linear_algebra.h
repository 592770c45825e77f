// Dense FP32 routines for calibration and the solver.
#pragma once

#include "cpu/backend.h"

namespace lowbit {

// output (+)= scale * left * right, or with left transposed.
struct Product {
  Matrix left;
  Matrix right;
  Matrix output;
  bool transposeLeft = false;
  bool accumulate = false;
  // For symmetric results: entries above the diagonal are left in an unspecified state.
  bool lowerOnly = false;
  float scale = 1;
};

void multiply(Backend& backend, const Product& product);
// A square may be transposed in place.
void transpose(Backend& backend, const Matrix& input, const Matrix& output);
void mirrorLower(Backend& backend, const Matrix& square);

// Replaces a small symmetric block by the lower triangular L with block = L' L, reading its lower half.
// False if the block is not positive definite.
bool factorBlock(const Matrix& block);

}  // namespace lowbit
