// Packed weights times float activations. Levels become floats in registers for a few tokens, and in the cache
// for more. Both ways add the same products in the same order.
#pragma once

#include "cpu/kernels/block_codes.h"
#include "cpu/kernels/float_product.h"
#include "cpu/kernels/minifloat.h"
#include "cpu/kernels/results.h"
#include "cpu/kernels/trellis_codes.h"

LOWBIT_BEGIN_ISA

// In the float 2^15, the second byte counts ones. So a byte put there needs no conversion.
constexpr float kByteBase = 0x1p15F;

template <int kColumn>
LOWBIT_INLINE Floats basePlusByte(Words quads) {
  const Words moved = kColumn == 0 ? quads << 8 : quads >> ((8 * kColumn - 8) & 31);
  return bitCast<Floats>((moved & 0xff00U) | bitCast<Words>(splat(kByteBase)));
}

// Each lane's byte kColumn, alone in its third byte.
template <int kColumn>
LOWBIT_INLINE Words thirdByteFrom(Words quads) {
  if constexpr (kTuned) {
    return lookUpBytes(quads, ((bitCast<Words>(laneIndices() & 3) * 4 + kColumn) << 16) | 0x80008080U);
  } else {
    return ((quads >> (8 * kColumn)) & 255U) << 16;
  }
}

// level = scale * (byte - zero). Scales have at most 8 significant bits, so every product here is exact.
struct AffineLevels {
  Floats scales;
  Floats offsets;

  LOWBIT_INLINE void enter(const Weights& weights, const std::uint8_t* group, Index lane) {
    IntegerGroup grid{splat(1), splatWord(128)};
    switch (weights.format.groupData) {
      case GroupData::kNone:
      case GroupData::kScale:
      case GroupData::kSpan:
        break;
      case GroupData::kScaleAndZero:
        grid = readIntegerGroup(group, lane);
        break;
      case GroupData::kMultiplierAndZero:
        if (weights.bits < 8) {
          const Words bytes = loadBytes(group + lane);
          grid = {toFloats((bytes >> weights.bits) + 1), bytes & ((1U << weights.bits) - 1)};
        }
        break;
    }
    scales = grid.scales;
    offsets = -(kByteBase + toFloats(grid.zeros)) * scales;
  }

  template <int kColumn>
  LOWBIT_INLINE Floats level(Words quads) const {
    return multiplyAdd(basePlusByte<kColumn>(quads), scales, offsets);
  }
};

// level = kDualPrecisionUnit * E4M3(scale * (code - zero)), in three operations after a byte shuffle.
//
// A code with its top bit set, as the third byte of a float, reads 2^-133 (128 + code). One exact multiply-add
// makes that 2^20 x, where x is the level before rounding. Beside 2^20 x, a float has room for only the first four
// bits of x. So adding x rounds it, with ties to even, and subtracting 2^20 x again leaves the result.
struct E4m3Levels {
  static constexpr float kLift = 1 << (23 - kE4m3MantissaBits);
  Floats scales;
  Floats offsets;

  LOWBIT_INLINE void enter(const Weights& /*weights*/, const std::uint8_t* group, Index lane) {
    const IntegerGroup grid = readIntegerGroup(group, lane);
    scales = grid.scales * (kDualPrecisionUnit * kLift * 0x1p100F * 0x1p33F);
    offsets = -(128 + toFloats(grid.zeros)) * grid.scales * (kDualPrecisionUnit * kLift);
  }

  template <int kColumn>
  LOWBIT_INLINE Floats level(Words quads) const {
    const Floats lifted = multiplyAdd(bitCast<Floats>(thirdByteFrom<kColumn>(quads | 0x80808080U)), scales, offsets);
    return lifted * (1 + 1 / kLift) - lifted;
  }
};

struct TrellisLevels {
  LOWBIT_INLINE void enter(const Weights& /*weights*/, const std::uint8_t* /*group*/, Index /*lane*/) {}

  template <int kColumn>
  LOWBIT_INLINE Floats level(Words quads) const {
    return basePlusByte<kColumn>(quads) - (kByteBase + kTrellisZero);
  }
};

struct MinifloatLevels {
  int bits;
  int mantissaBits;

  LOWBIT_INLINE void enter(const Weights& weights, const std::uint8_t* /*group*/, Index /*lane*/) {
    *this = {weights.bits, weights.mantissaBits};
  }

  template <int kColumn>
  LOWBIT_INLINE Floats level(Words quads) const {
    return levelOfCode(bits, mantissaBits, (quads >> (8 * kColumn)) & 255U);
  }
};

// Calls consume(column, vector, levels) for the chunks [chunk, endChunk) of the rows that start at `row`.
template <class Unpacker, class Levels, int kVectors, class Consume>
LOWBIT_INLINE void forLevels(const Weights& weights, Index row, Index chunk, Index endChunk, Consume consume) {
  constexpr Index kChunkBytes = Index{Unpacker::kChunkWords} * kWordBytes;
  const Index groupBytes = weights.groupBytes();
  const std::uint8_t* codes[kVectors];
  const std::uint8_t* groups[kVectors];
  Spans spans[kVectors];
  unroll<kVectors>([&](auto v) LOWBIT_LAMBDA {
    codes[v] = weights.codesOf(row + v * kLanes);
    groups[v] = weights.groupsOf(row + v * kLanes);
    spans[v] = Unpacker::spansOf(weights, row + v * kLanes);
  });
  Unpacker unpackers[kVectors];
  Levels levels[kVectors];
  Index group = chunk / weights.groupChunks;
  Index span = chunk / spans[0].chunks;
  while (chunk < endChunk) {
    unroll<kVectors>([&](auto v) LOWBIT_LAMBDA {
      const Index lane = (row + v * kLanes) % kPanelRows;
      levels[v].enter(weights, groups[v] + group * groupBytes, lane);
      unpackers[v].enter(spans[v].data + span * spans[v].bytes, lane);
      if constexpr (requires { &Unpacker::recall; }) {
        unpackers[v].begin(weights, row + v * kLanes);
        if (chunk > 0) unpackers[v].recall(codes[v] + (chunk - 1) * kChunkBytes);
      }
      prefetchGroups(groups[v] + group * groupBytes);
    });
    const Index groupEnd = (group + 1) * weights.groupChunks;
    const Index spanEnd = (span + 1) * spans[0].chunks;
    for (const Index end = lesser(lesser(groupEnd, spanEnd), endChunk); chunk < end; chunk++) {
      unroll<kVectors>([&](auto v) LOWBIT_LAMBDA {
        if constexpr (v % kPanelVectors == 0) prefetchChunk<Unpacker::kChunkWords>(codes[v] + chunk * kChunkBytes);
      });
      unroll<kChunkQuads>([&](auto quad) LOWBIT_LAMBDA {
        Words quads[kVectors];
        unroll<kVectors>([&](auto v) LOWBIT_LAMBDA {
          quads[v] = unpackers[v].template widen<decltype(quad)::value>(codes[v] + chunk * kChunkBytes);
        });
        unroll<4, kVectors>([&](auto column, auto v) LOWBIT_LAMBDA {
          consume(chunk * kChunkColumns + quad * 4 + column, v,
                  levels[v].template level<decltype(column)::value>(quads[v]));
        });
      });
    }
    group += chunk == groupEnd ? 1 : 0;
    span += chunk == spanEnd ? 1 : 0;
  }
}

template <class Unpacker, class Levels>
[[gnu::noinline]] void expandLevels(const Weights& weights, Index row, Index firstChunk, Index endChunk, float* panel) {
  for (Index lane = 0; lane < kPanelRows; lane += kLanes) {
    forLevels<Unpacker, Levels, 1>(weights, row + lane, firstChunk, endChunk,
                                   [&](Index column, auto /*vector*/, Floats levels) LOWBIT_LAMBDA {
                                     store(panel + (column - firstChunk * kChunkColumns) * kPanelRows + lane, levels);
                                   });
  }
}

template <class Levels>
void expandPlainCodes(const Weights& weights, Index row, Index firstChunk, Index endChunk, float* panel) {
  withBits(weights.bits, [&](auto bits) {
    expandLevels<PlainCodes<decltype(bits)::value>, Levels>(weights, row, firstChunk, endChunk, panel);
  });
}

// The levels of a minifloat or a codebook come without their scales.
inline void expandUnscaled(const Weights& weights, Index row, Index firstChunk, Index endChunk, float* panel) {
  switch (weights.format.decoding) {
    case Decoding::kFloat:
      __builtin_unreachable();
    case Decoding::kAffine:
      return expandPlainCodes<AffineLevels>(weights, row, firstChunk, endChunk, panel);
    case Decoding::kE4m3:
      return expandPlainCodes<E4m3Levels>(weights, row, firstChunk, endChunk, panel);
    case Decoding::kMinifloat:
      return expandPlainCodes<MinifloatLevels>(weights, row, firstChunk, endChunk, panel);
    case Decoding::kCodebook:
      return withLookup(weights, [&](auto unpacker) {
        expandLevels<typename decltype(unpacker)::type, AffineLevels>(weights, row, firstChunk, endChunk, panel);
      });
    case Decoding::kTrellis:
      return withTrellis(weights, [&](auto unpacker) {
        expandLevels<typename decltype(unpacker)::type, TrellisLevels>(weights, row, firstChunk, endChunk, panel);
      });
    case Decoding::kBlocks:
      return expandBlocks(weights, row, firstChunk, endChunk, panel);
  }
}

inline void expandPanel(const Weights& weights, Index row, Index firstChunk, Index endChunk, float* panel) {
  expandUnscaled(weights, row, firstChunk, endChunk, panel);
  if (weights.scaleColumns == 0) return;
  for (Index column = firstChunk * kChunkColumns; column < endChunk * kChunkColumns; column += kShortestGroup) {
    const std::uint8_t* group = weights.groupsOf(row) + column / weights.scaleColumns * weights.groupBytes();
    for (Index lane = 0; lane < kPanelRows; lane += kLanes) {
      const Floats scales = readScales(group, lane);
      for (Index i = lane; i < Index{kShortestGroup} * kPanelRows; i += kPanelRows)
        store(panel + i, load(panel + i) * scales);
    }
    panel += Index{kShortestGroup} * kPanelRows;
  }
}

// Each output is one running sum, so it takes four vectors of rows to hide the latency.
constexpr int kFusedFloatVectors = 4;
constexpr int kFusedFloatTokens = 2;

template <class Unpacker, class Levels, int kTokens>
[[gnu::noinline]] void fusedFloatTile(const PackedProduct& product, Index token, Index row) {
  const Index stride = product.input->stride;
  const float* input = product.input->floats + token * stride;
  prefetchResults(product, token, kTokens, row, kFusedFloatVectors);
  Floats sums[kTokens][kFusedFloatVectors] = {};
  forLevels<Unpacker, Levels, kFusedFloatVectors>(
      *product.weights, row, 0, product.weights->chunks(), [&](Index column, auto v, Floats levels) LOWBIT_LAMBDA {
        unroll<kTokens>([&](auto t) LOWBIT_LAMBDA {
          sums[t][v] = multiplyAdd(splat(input[t * stride + column]), levels, sums[t][v]);
          // Left alone, the compiler expands a whole chunk first, and spills it.
          conceal(sums[t][v]);
        });
      });
  Floats totals[kTokens][kFusedFloatVectors];
  unroll<kTokens, kFusedFloatVectors>([&](auto t, auto v) LOWBIT_LAMBDA { totals[t][v] = sums[t][v]; });
  writeFloatTile(product, token, kTokens, row, kFusedFloatVectors, totals[0]);
}

template <class Unpacker, class Levels>
void fusedFloatProduct(const PackedProduct& product) {
  const Index endRow = lesser(product.firstRow + kStripRows, product.weights->rows);
  for (Index row = product.firstRow; row < endRow; row += Index{kFusedFloatVectors} * kLanes) {
    forTiles<kFusedFloatTokens>(product.firstToken, product.endToken, [&](Index token, auto tokens) {
      fusedFloatTile<Unpacker, Levels, decltype(tokens)::value>(product, token, row);
    });
  }
}

// The presets' decoder layers and heads have such a kernel. Null for other weights.
inline auto fusedFloatKernel(const Weights& weights) -> void (*)(const PackedProduct&) {
  if constexpr (kTuned) {
    const bool isPlain4 = weights.bits == 4 && weights.dimensions == 1 && weights.scaleColumns == 0;
    switch (weights.format.decoding) {
      case Decoding::kFloat:
      case Decoding::kMinifloat:
      case Decoding::kTrellis:
      case Decoding::kBlocks:
        return nullptr;
      case Decoding::kAffine:
        if (weights.bits == 8) return fusedFloatProduct<PlainCodes<8>, AffineLevels>;
        return isPlain4 ? fusedFloatProduct<PlainCodes<4>, AffineLevels> : nullptr;
      case Decoding::kE4m3:
        return isPlain4 ? fusedFloatProduct<PlainCodes<4>, E4m3Levels> : nullptr;
      case Decoding::kCodebook:
        return isPlain4 ? fusedFloatProduct<Lookup<4>, AffineLevels> : nullptr;
    }
  }
  return nullptr;
}

inline void expandedProduct(const PackedProduct& product) {
  const Weights& weights = *product.weights;
  const Index tokens = product.endToken - product.firstToken;
  const auto fused = fusedFloatKernel(weights);
  if (fused != nullptr && tokens <= Index{2} * kFusedFloatTokens) return fused(product);

  const Index stride = product.input->stride;
  const float* input = product.input->floats + product.firstToken * stride;
  auto* panel = reinterpret_cast<float*>(product.scratch);
  const Matrix sums{panel + kExpandedColumns * kPanelRows, tokens, kPanelRows, kPanelRows};
  const Index piece = tokens <= 8 ? Index{4} * kChunkColumns : kExpandedColumns;
  for (Index row = product.firstRow; row < lesser(product.firstRow + kStripRows, weights.rows); row += kPanelRows) {
    for (Index first = 0; first < weights.columns; first += piece) {
      const Index depth = lesser(piece, weights.columns - first);
      expandPanel(weights, row, first / kChunkColumns, ceilDiv(first + depth, kChunkColumns), panel);
      panelProduct<float>({input + first, stride, 1, panel, depth, sums, first > 0});
    }
    writeFloatTile(product, product.firstToken, tokens, row, kPanelVectors, reinterpret_cast<const Floats*>(sums.data));
  }
}

LOWBIT_END_ISA
