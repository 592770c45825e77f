// Symmetric INT8 activations, from -127 to 127.
#pragma once

#include "cpu/kernels/reductions.h"

namespace lowbit::LOWBIT_ISA {

inline void quantizeRow(const float* input, Index width, float staticScale, const QuantizedRows& rows, Index row) {
  // Below this, the scale's reciprocal would overflow.
  constexpr float kSmallestScale = 1e-37F;
  const float magnitude = largestMagnitude(input, width);
  // A row that is not finite keeps such a scale, which carries the fault to its outputs.
  float scale = staticScale > 0 && magnitude < kInfinity ? staticScale : magnitude / 127;
  if (scale < kSmallestScale) scale = kSmallestScale;
  const float reciprocal = 1 / scale;
  rows.scales[row] = scale;

  std::int8_t* codes = rows.codes + row * rows.stride;
  std::int32_t* sums = rows.sums + row * (rows.groups + 1);
  const Index padded = roundUp(width, kChunkColumns);
  const Index groupSize = rows.groupChunks * kChunkColumns;
  std::int32_t total = 0;
  for (Index i = 0; i < padded;) {
    Ints groupSum{};
    for (const Index end = lesser(i + groupSize, padded); i < end; i += kLanes) {
      const Ints values = toInts(roundEven(clamp(load(input + i, width - i) * reciprocal, splat(-127), splat(127))));
      storeBytes(codes + i, values);
      groupSum += values;
    }
    *sums = sumOf(groupSum);
    total += *sums++;
  }
  *sums = total;
}

}  // namespace lowbit::LOWBIT_ISA
