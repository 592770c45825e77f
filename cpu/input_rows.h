// Transforms and rounds the input of a packed product.
#pragma once

#include "cpu/backend.h"

namespace lowbit {

// Rounds a token whose groups have their own scales. These are whole multiples of one scale, and no larger than
// keeps the levels in INT8, so products still accumulate across the row. Returns a quantizer that leaves the result as
// it is.
Quantizer roundInGroups(const Kernels& kernels, const Quantizer& quantizer, const float* input, float* output,
                        Index width);

// The result lies in the back end's memory, until the next operation.
PreparedRows prepareInput(Backend& backend, const LinearOp& op, const Matrix& input);

}  // namespace lowbit
