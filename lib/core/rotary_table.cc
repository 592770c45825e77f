#include "lib/core/rotary_table.h"

#include <cmath>

namespace lowbit {

bool RotaryTable::prepare(ThreadPool& pool, const AttentionOp& op, const Step& step) {
  if (op.frequencies == nullptr ||
      (op.frequencies == frequencies_ && op.rotaryScale == scale_ && op.headSize / 2 == pairs_))
    return false;
  frequencies_ = op.frequencies;
  scale_ = op.rotaryScale;
  pairs_ = op.headSize / 2;
  values_.resize(step.rows * 2 * pairs_);
  pool.forRows(step.rows, pairs_ * 16, [&](Index row, int /*thread*/) {
    float* values = values_.data() + row * 2 * pairs_;
    for (Index pair = 0; pair < pairs_; pair++) {
      // The angle is rounded to a float, as it was when the models were trained.
      const float angle = static_cast<float>(step.positions[row]) * frequencies_[pair];
      values[pair] = std::cos(angle) * scale_;
      values[pairs_ + pair] = std::sin(angle) * scale_;
    }
  });
  return true;
}

}  // namespace lowbit
