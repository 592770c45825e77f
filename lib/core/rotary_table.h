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
  const float* cosines(Index row) const { return values_.data() + row * 2 * source_.pairs; }
  const float* sines(Index row) const { return cosines(row) + source_.pairs; }

 private:
  struct Source {
    const float* frequencies = nullptr;
    const float* longFrequencies = nullptr;
    Index shortContext = 0;
    Index pairs = 0;
    float scale = 0;

    bool operator==(const Source&) const = default;
  };

  Source source_;
  std::vector<float> values_;
};

}  // namespace lowbit
