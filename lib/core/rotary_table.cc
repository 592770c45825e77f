#include "lib/core/rotary_table.h"

#include <algorithm>
#include <cmath>

namespace lowbit {

bool RotaryTable::prepare(ThreadPool& pool, const AttentionOp& op, const Step& step) {
  const Source source{op.frequencies, op.longFrequencies, op.shortContext, op.rotaryPairs, op.rotaryScale};
  if (op.frequencies == nullptr || source == source_) return false;
  source_ = source;
  std::vector<const float*> frequencies(step.rows, op.frequencies);
  for (const Segment& segment : step.segments) {
    if (op.longFrequencies != nullptr && segment.length > op.shortContext)
      std::fill_n(frequencies.begin() + segment.firstRow, segment.rows, op.longFrequencies);
  }
  values_.resize(step.rows * 2 * source.pairs);
  pool.forRows(step.rows, source.pairs * 16, [&](Index row, int /*thread*/) {
    float* values = values_.data() + row * 2 * source.pairs;
    for (Index pair = 0; pair < source.pairs; pair++) {
      // The angle is rounded to a float, as it was when the models were trained.
      const float angle = static_cast<float>(step.positions[row]) * frequencies[row][pair];
      values[pair] = std::cos(angle) * source.scale;
      values[source.pairs + pair] = std::sin(angle) * source.scale;
    }
  });
  return true;
}

}  // namespace lowbit
