#include "cpu/trellis.h"

#include <vector>

#include "lib/core/failure.h"

namespace lowbit {

void roundToTrellis(Backend& backend, TrellisSpan span) {
  const Index lanes = backend.kernels.lanes;
  const int states = trellisStates(span.bits);
  std::vector<std::uint16_t> branches;
  for (int state = 0; state < states; state++) {
    for (int oldest = 0; oldest < 1 << span.bits; oldest++) {
      const int level = span.levels[oldest * states + state];
      if (level >= kTrellisLevels) throw Failure("INVALID_ARGUMENT", "Expected a trellis's levels to fit 7 bits.");
      branches.push_back(level * lanes * 4);
    }
  }
  span.branches = branches.data();
  const auto scratch = backend.threadScratch<std::uint8_t>(trellisScratchBytes(span.bits, lanes));
  backend.pool.forRanges(span.targets.columns, 2 * lanes, [&](Index first, Index end, int thread) {
    if (!backend.abandoned) backend.kernels.searchTrellis(span, first, end, scratch[thread]);
  });
}

}  // namespace lowbit
