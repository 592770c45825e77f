#pragma once

#include <span>

#include "lib/core/plan.h"
#include "lib/core/thread_pool.h"

namespace lowbit {

// The cosines and sines of a step's positions. Layers with the same frequencies share them.
class RotaryTable {
 public:
  // True if the table changed.
  bool prepare(ThreadPool& pool, const AttentionOp& op, const Step& step);
  std::span<const float> all() const { return values_; }
  const float* cosines(Index row) const { return values_.data() + row * 2 * pairs_; }
  const float* sines(Index row) const { return cosines(row) + pairs_; }

 private:
  const float* frequencies_ = nullptr;
  float scale_ = 0;
  Index pairs_ = 0;
  std::vector<float> values_;
};

}  // namespace lowbit
