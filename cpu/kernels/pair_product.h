// The integer product on AVX2, and on AVX-512 without VNNI. Their byte product saturates for full INT8 weights but not
// for narrow codes, so codes are multiplied as they are and summed in 16 bits for as long as that is safe. Widening
// applies the dual-grained multiplier at no cost.
#pragma once

#include "cpu/kernels/codebook_product.h"
#include "cpu/kernels/pair_groups.h"
#include "cpu/kernels/pair_trellis_product.h"
#include "cpu/kernels/pair_wide_product.h"
// It needs addGroup.
#include "cpu/kernels/block_product.h"

LOWBIT_BEGIN_ISA

template <int kBits, int kTokens, int kVectors>
LOWBIT_INLINE void addChunk(const std::uint8_t* codes, const std::int8_t* input, Index stride, const Pairs* multipliers,
                            Words (&sums)[kTokens][kVectors]) {
  constexpr int kRun = runQuads(kBits);
  unroll<codeHalves(kBits), kChunkQuads / kRun>([&](auto half, auto run) LOWBIT_LAMBDA {
    Pairs shifted[kVectors];
    unroll<kVectors>([&](auto v) LOWBIT_LAMBDA { shifted[v] = multipliers[v] << (4 * half); });
    const auto read = [&](auto quad, auto v) LOWBIT_LAMBDA {
      return readHalf<kBits, decltype(run)::value * kRun + decltype(quad)::value>(codes + v * kVectorBytes, half);
    };
    addRun<kRun>(read, input + run * kRun * 4, stride, shifted, sums);
  });
}

template <IntegerKernel kKernel, int kBits, int kTokens, int kVectors>
[[gnu::noinline]] void pairTile(const PackedProduct& product, Index token, Index row) {
  constexpr bool kWholeRows = kKernel == IntegerKernel::kWholeRows;
  static_assert(kWholeRows || kKernel == IntegerKernel::kGroups);
  const Weights& weights = *product.weights;
  const Index stride = product.input->stride;
  const Index chunks = weights.chunks();
  const Index groupChunks = weights.groupChunks;
  const Index groupBytes = weights.groupBytes();
  const Index lane = row % kPanelRows;
  const Index sumStride = product.input->groups + 1;
  const std::int32_t* groupSums = product.input->sumsOf(token);
  const std::int8_t* input = product.input->codes + token * stride;
  const std::uint8_t* codes = weights.codesOf(row);
  const std::uint8_t* group = weights.groupsOf(row);
  // A tile of half a panel would wait for all of it, and the next for nothing. So each fetches half of the next panel.
  constexpr bool kHalves = kVectors < kPanelVectors;
  const std::uint8_t* upcoming = weights.codesOf(row - lane + kPanelRows) + lane * weights.panelBytes() / kPanelRows;
  if constexpr (kWholeRows) prefetchResults(product, token, kTokens, row, kVectors);
  Words sums[kTokens][kVectors] = {};
  Floats totals[kTokens][kVectors] = {};
  for (Index chunk = 0; chunk < chunks; group += groupBytes, groupSums++) {
    Pairs multipliers[kVectors];
    prefetchGroups(group);
    unroll<kVectors>([&](auto v) LOWBIT_LAMBDA {
      DualGroup dual{splatWord(1), {}};
      if constexpr (kWholeRows) {
        dual = readDualGroup<kBits>(group, lane + v * kLanes);
      } else {
        dual.zeros = readIntegerGroup(group, lane + v * kLanes).zeros;
      }
      multipliers[v] = bitCast<Pairs>(dual.multipliers | dual.multipliers << 16);
      const auto offsets = bitCast<Words>(bitCast<Pairs>(dual.zeros) * multipliers[v]);
      unroll<kTokens>(
          [&](auto t) LOWBIT_LAMBDA { sums[t][v] -= offsets * static_cast<std::uint32_t>(groupSums[t * sumStride]); });
    });
    for (const Index end = lesser(chunk + groupChunks, chunks); chunk < end; chunk++) {
      if constexpr (kHalves) {
        unroll<kBits>([&](auto line) LOWBIT_LAMBDA { __builtin_prefetch(upcoming + line * kCacheLine, 0, 2); });
        upcoming += kBits * kCacheLine;
      } else {
        prefetchChunk<kBits>(codes);
      }
      addChunk<kBits>(codes, input + chunk * kChunkColumns, stride, multipliers, sums);
      codes += Index{kBits} * kWordBytes;
    }
    if constexpr (!kWholeRows) {
      unroll<kVectors, kTokens>([&](auto v, auto t) LOWBIT_LAMBDA {
        totals[t][v] += readIntegerGroup(group, lane + v * kLanes).scales * toFloats(sums[t][v]);
        sums[t][v] = Words{};
      });
    }
  }
  if constexpr (kWholeRows) {
    writeIntegerTile(product, token, kTokens, row, kVectors, sums[0], 0);
  } else {
    writeFloatTile(product, token, kTokens, row, kVectors, totals[0]);
  }
}

template <IntegerKernel kKernel>
void pairProduct(const PackedProduct& product) {
  const Index endRow = lesser(product.firstRow + kStripRows, product.weights->rows);
  withBits(product.weights->bits, [&](auto bits) {
    for (Index panel = product.firstRow; panel < endRow; panel += kPanelRows) {
      forTiles<4>(product.firstToken, product.endToken, [&](Index token, auto tokens) {
        constexpr int kTokens = decltype(tokens)::value;
        constexpr int kVectors = kTokens == 1 ? kPanelVectors : 2;
        for (Index row = panel; row < panel + kPanelRows; row += Index{kVectors} * kLanes) {
          pairTile<kKernel, decltype(bits)::value, kTokens, kVectors>(product, token, row);
        }
      });
    }
  });
}

inline void integerProduct(const PackedProduct& product) {
  constexpr Index kUnpackFromTokens = 16;
  const Weights& weights = *product.weights;
  const Index tokens = product.endToken - product.firstToken;
  switch (weights.format.integerKernel) {
    case IntegerKernel::kNone:
      __builtin_unreachable();
    case IntegerKernel::kWholeRows:
      return tokens < kUnpackFromTokens ? pairProduct<IntegerKernel::kWholeRows>(product) : widePairProduct(product);
    case IntegerKernel::kGroups:
      return pairProduct<IntegerKernel::kGroups>(product);
    case IntegerKernel::kLookup:
      return tokens > 4 && hasNarrowLevels(weights) ? narrowLevelProduct(product) : codebookProduct(product);
    case IntegerKernel::kTrellis:
      return withTrellis(weights,
                         [&](auto unpacker) { pairTrellisProduct<typename decltype(unpacker)::type>(product); });
    case IntegerKernel::kBlocks:
      return blockProduct(product);
  }
}

// The fastest sequence that they have: byte products summed in 16 bits, with no widening at all.
inline double spinIntegers(Index rounds) {
  constexpr int kChains = 12;
  Pairs sums[kChains] = {};
  Words operand = splatWord(0x35a1c76bU);
  for (Index round = 0; round < rounds; round++) {
    unroll<kChains>([&](auto chain) LOWBIT_LAMBDA {
      conceal(operand);
      sums[chain] += dotBytePairs(operand, operand);
      conceal(sums[chain]);
    });
  }
  return static_cast<double>(rounds) * kChains * kVectorBytes * 2;
}

LOWBIT_END_ISA
