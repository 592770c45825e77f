#pragma once

#include "cpu/backend.h"

namespace lowbit {

// `outputs` has one matrix for each of the operation's projections. `next` is the product that follows, if any.
void runLinear(Backend& backend, const LinearOp& op, const Matrix& input, const std::vector<Matrix>& outputs,
               const LinearOp* next);

// The same for float weights, as a coarse product. Does nothing and returns false where that gains nothing.
bool runLinearCoarsely(Backend& backend, const LinearOp& op, const Matrix& input, const std::vector<Matrix>& outputs);

// The rows from `first` as floats. They lie in one panel.
void expandRows(const Kernels& kernels, const Weights& table, Index first, const Matrix& rows);

// Moves each thread's share of the plan's weights to its node, where the pool has several.
void placeWeights(ThreadPool& pool, const Plan& plan);

void runEmbed(Backend& backend, const EmbedOp& op, const std::vector<std::int32_t>& indices, const Matrix& output);

}  // namespace lowbit
