#pragma once

#include <limits>

#include "cpu/backend.h"
#include "lib/core/operands.h"
#include "lib/core/rotary_table.h"

namespace lowbit {

// Before any key.
inline SoftmaxState firstSoftmaxState(const AttentionOp& op, Index head, float scale) {
  if (op.sinks == nullptr) return {-std::numeric_limits<float>::infinity(), 0};
  return {op.sinks[head] / scale, 1};
}

void runAttention(Backend& backend, const Plan& plan, const AttentionOp& op, const Step& step,
                  const AttentionOperands& operands, RotaryTable& rotary);

}  // namespace lowbit
