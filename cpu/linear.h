#pragma once

#include "cpu/backend.h"

namespace lowbit {

// `outputs` has one matrix for each of the operation's projections. `next` is the product that follows, if any.
void runLinear(Backend& backend, const LinearOp& op, const Matrix& input, const std::vector<Matrix>& outputs,
               const LinearOp* next);

// The rows from `first` as floats, with `inverse` applied in reverse order. They lie in one panel.
void expandRows(const Kernels& kernels, const Weights& table, const Transform& inverse, Index first,
                const Matrix& rows);

void runEmbed(Backend& backend, const EmbedOp& op, const std::vector<std::int32_t>& indices, const Matrix& output);

}  // namespace lowbit
