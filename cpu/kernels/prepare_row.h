// Rounds activations to a symmetric grid, and lays them out for a packed product.
#pragma once

#include "cpu/kernels/minifloat.h"
#include "cpu/kernels/reductions.h"

LOWBIT_BEGIN_ISA

inline float scaleOfRow(const float* input, Index width, const Quantizer& quantizer) {
  // Below this, the scale's reciprocal would overflow.
  constexpr float kSmallestScale = 1e-37F;
  const float magnitude = largestMagnitude(input, width);
  // A row that is not finite keeps such a scale, which carries the fault to its outputs.
  const float scale = magnitude < kInfinity ? quantizer.scaleFor(magnitude) : magnitude;
  return scale < kSmallestScale ? kSmallestScale : scale;
}

template <class Round>
LOWBIT_INLINE void writeCodes(const float* input, Index width, const PreparedRows& rows, Index row, Round round) {
  std::int8_t* codes = rows.codes + row * rows.stride;
  std::int32_t* sums = rows.sums + row * (rows.groups + 1);
  const Index padded = roundUp(width, kChunkColumns);
  const bool splitsVectors = rows.groupColumns % kLanes != 0;
  const Index groupSize = splitsVectors ? padded : rows.groupColumns;
  std::int32_t total = 0;
  for (Index i = 0; i < padded;) {
    Ints groupSum{};
    const auto put = [&](Floats values) LOWBIT_LAMBDA {
      const Ints levels = toInts(round(values));
      storeBytes(codes + i, levels);
      groupSum += levels;
    };
    const Index end = lesser(i + groupSize, padded);
    for (; i + kLanes <= lesser(end, width); i += kLanes) put(load(input + i));
    for (; i < end; i += kLanes) put(load(input + i, width - i));
    *sums = sumOf(groupSum);
    total += *sums++;
  }
  sums = rows.sums + row * (rows.groups + 1);
  for (Index group = 0; splitsVectors && group < rows.groups; group++) {
    std::int32_t sum = 0;
    for (Index i = group * rows.groupColumns; i < lesser((group + 1) * rows.groupColumns, padded); i++) sum += codes[i];
    sums[group] = sum;
  }
  sums[rows.groups] = total;
  rows.totals[row] = static_cast<float>(total);
}

inline void prepareRow(const float* input, Index width, const Quantizer& quantizer, const PreparedRows& rows,
                       Index row) {
  const ScalarGrid grid = quantizer.grid;
  rows.scales[row] = grid ? scaleOfRow(input, width, quantizer) : 1;
  const float reciprocal = 1 / rows.scales[row];
  if (rows.floats != nullptr) {
    Floats total{};
    for (Index i = 0; i < roundUp(width, kChunkColumns); i += kLanes) {
      const Floats values =
          grid ? nearestOn(grid, load(input + i, width - i) * reciprocal) : load(input + i, width - i);
      store(rows.floats + row * rows.stride + i, values);
      total += values;
    }
    rows.totals[row] = sumOf(total);
  } else if (grid.isUniform()) {
    writeCodes(input, width, rows, row, [&](Floats values) LOWBIT_LAMBDA {
      return roundEven(clamp(values * reciprocal, splat(-grid.largest), splat(grid.largest)));
    });
  } else {
    writeCodes(input, width, rows, row,
               [&](Floats values) LOWBIT_LAMBDA { return nearestOn(grid, values * reciprocal); });
  }
}

// What is not finite stays so.
inline void roundValues(float* values, Index count, const ScalarGrid& grid, float reciprocal, float unit) {
  const ScalarGrid held = grid;
  forVectors(count, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    const Floats given = load(values + i, lanes);
    store(values + i, abs(given) < kInfinity ? unit * nearestOn(held, given * reciprocal) : given, lanes);
  });
}

LOWBIT_END_ISA
