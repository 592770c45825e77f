#pragma once

#include "cpu/backend.h"

namespace lowbit {

// `outputs` has one matrix for each of the operation's projections. `next` is the product that follows, if any.
void runLinear(Backend& backend, const LinearOp& op, const Matrix& input, const std::vector<Matrix>& outputs,
               const LinearOp* next);

// The same for float weights, as a coarse product. Does nothing and returns false where that gains nothing.
bool runLinearCoarsely(Backend& backend, const LinearOp& op, const Matrix& input, const std::vector<Matrix>& outputs);

// Rounds a token whose groups have their own scales. These are whole multiples of one scale, and no larger than
// keeps the levels in INT8, so products still accumulate across the row. Returns a quantizer that leaves the result as
// it is.
Quantizer roundInGroups(const Kernels& kernels, const Quantizer& quantizer, const float* input, float* output,
                        Index width);

// The rows from `first` as floats. They lie in one panel.
void expandRows(const Kernels& kernels, const Weights& table, Index first, const Matrix& rows);

void runEmbed(Backend& backend, const EmbedOp& op, const std::vector<std::int32_t>& indices, const Matrix& output);

}  // namespace lowbit
