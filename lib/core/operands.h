// Operands that both back ends take.
#pragma once

#include "lib/core/matrix.h"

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
  // The operands may be rounded to about the precision of FP16.
  bool coarse = false;
};

struct AttentionOperands {
  Matrix queries;
  Matrix keys;
  Matrix values;
  Matrix output;
};

struct DeltaOperands {
  Matrix queries;
  Matrix keys;
  Matrix values;
  Matrix steps;
  Matrix strengths;
  Matrix output;
};

}  // namespace lowbit
