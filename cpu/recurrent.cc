#include "cpu/recurrent.h"

#include <algorithm>

#include "lib/core/page_layout.h"

namespace lowbit {

// The history is a ring, in which a position has the row of its remainder.
void runConvolution(Backend& backend, const PageLayout& layout, const ConvolveOp& op, const Step& step,
                    const Matrix& input, const Matrix& output) {
  constexpr Index kTaskChannels = 1024;
  const Index kept = op.taps.rows - 1;
  const Index pieces = ceilDiv(input.columns, kTaskChannels);
  backend.pool.forEach(std::ssize(step.segments) * pieces, [&](Index task, int /*thread*/) {
    const Segment& segment = step.segments[task / pieces];
    const Index first = task % pieces * kTaskChannels;
    const Index count = lesser(kTaskChannels, input.columns - first);
    float* history = stateOf(layout, step, segment, op.history, 0) + first;
    const auto remembered = [&](Index token) {
      return history + (segment.firstPosition + token) % kept * input.columns;
    };
    for (Index token = 0; token < segment.rows; token++) {
      const Index taps = lesser(kept, segment.firstPosition + token) + 1;
      const float* rows[kMostTaps];
      for (Index tap = 0; tap < taps; tap++) {
        const Index own = token + 1 - taps + tap;
        rows[tap] = own < 0 ? remembered(own) : input.row(segment.firstRow + own) + first;
      }
      backend.kernels.convolve(rows, op.taps.rowRange(kept + 1 - taps, taps).columnRange(first, count),
                               output.row(segment.firstRow + token) + first);
    }
    for (Index token = greater(0, segment.rows - kept); token < segment.rows; token++)
      std::copy_n(input.row(segment.firstRow + token) + first, count, remembered(token));
  });
}

void runDeltaRule(Backend& backend, const PageLayout& layout, const DeltaOp& op, const Step& step,
                  const DeltaOperands& operands) {
  // Their keys and queries stay in the first-level cache, beside a strip of the state.
  constexpr Index kChunkTokens = 16;
  const Index heads = operands.steps.columns;
  const Index sharing = heads / (operands.keys.columns / op.keySize);
  backend.pool.forEach(std::ssize(step.segments) * heads, [&](Index task, int /*thread*/) {
    const Segment& segment = step.segments[task / heads];
    const Index head = task % heads;
    float* state = stateOf(layout, step, segment, op.states, head);
    if (segment.firstPosition == 0) std::fill_n(state, op.states.blockBytes / 4, 0.0F);
    for (Index first = 0; first < segment.rows; first += kChunkTokens) {
      const Index row = segment.firstRow + first;
      const Index count = lesser(kChunkTokens, segment.rows - first);
      float decays[kChunkTokens];
      float strengths[kChunkTokens];
      for (Index token = 0; token < count; token++) {
        decays[token] = decayOf(logDecayOf(op, head, operands.steps.row(row + token)[head]));
        strengths[token] = operands.strengths.row(row + token)[head];
      }
      const auto headOf = [&](const Matrix& all, Index index, Index size) {
        return all.rowRange(row, count).columnRange(index * size, size);
      };
      backend.kernels.deltaRule({state, headOf(operands.queries, head / sharing, op.keySize),
                                 headOf(operands.keys, head / sharing, op.keySize),
                                 headOf(operands.values, head, op.valueSize), decays, strengths,
                                 headOf(operands.output, head, op.valueSize)});
    }
  });
}

}  // namespace lowbit
