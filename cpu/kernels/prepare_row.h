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

// The spans are the rows' groups. Their own scales take the place of the row's.
inline void prepareSlabs(const float* input, Index width, const Quantizer& quantizer, const PreparedRows& rows,
                         Index row) {
  const ScalarGrid grid = quantizer.grid;
  const float ofRow = quantizer.perSpan ? 0 : scaleOfRow(input, width, quantizer);
  rows.scales[row] = 1;
  for (Index first = 0; first < width; first += rows.groupColumns) {
    SlabTokens& slab = rows.slabs[first / kSlabColumns * rows.tokens + row];
    const Index end = lesser(first + rows.groupColumns, width);
    const Index span = first % kSlabColumns / rows.groupColumns;
    slab.scales[span] = quantizer.perSpan ? scaleOfRow(input + first, end - first, quantizer) : ofRow;
    const float reciprocal = 1 / slab.scales[span];
    std::int32_t total = 0;
    for (Index column = first; column < end; column += kChunkColumns) {
      Words halves{};
      unroll<kChunkColumns / kLanes>([&](auto v) LOWBIT_LAMBDA {
        const Index i = column + v * kLanes;
        const Ints levels = toInts(nearestOn(grid, load(input + i, width - i) * reciprocal));
        storeBytes(slab.codes + i % kSlabColumns, levels);
        // With 128 added, neither half's sum borrows from the other.
        halves += bitCast<Words>(levels + 128) << (v * kLanes < kShortestBlockGroup ? 0 : 16);
      });
      const std::uint32_t both = sumOf(halves);
      const std::int16_t sums[] = {static_cast<std::int16_t>((both & 0xffffU) - 128 * kShortestBlockGroup),
                                   static_cast<std::int16_t>((both >> 16) - 128 * kShortestBlockGroup)};
      const auto ofChunk = static_cast<std::int16_t>(sums[0] + sums[1]);
      const Index chunk = column % kSlabColumns / kChunkColumns;
      std::memcpy(slab.sums + chunk, sums, sizeof(sums));
      std::memcpy(reinterpret_cast<std::uint8_t*>(slab.sums + SlabTokens::kChunkSums) + 2 * chunk, &ofChunk, 2);
      total += ofChunk;
    }
    slab.sums[SlabTokens::kSpanSums + span] = total & 0xffff;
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
