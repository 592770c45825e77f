#pragma once

#include "cpu/backend.h"
#include "lib/core/operands.h"
#include "lib/core/rotary_table.h"

namespace lowbit {

void runAttention(Backend& backend, const Plan& plan, const AttentionOp& op, const Step& step,
                  const AttentionOperands& operands, RotaryTable& rotary);

}  // namespace lowbit
