// Narrow codes or levels times many tokens, where bytes are multiplied in pairs. Two vectors of rows are unpacked to a
// byte for each weight once, so that the tile's arithmetic is all products and sums.
#pragma once

#include "cpu/kernels/results.h"
#include "cpu/kernels/unpack.h"

LOWBIT_BEGIN_ISA

// The quads whose products can be summed in 16 bits: 2 * 127 * (2^bits - 1) * quads stays below 2^15.
// 8-bit codes go as two 4-bit halves.
constexpr int runQuads(int bits) { return bits == 6 ? 2 : bits == 5 ? 4 : kChunkQuads; }
constexpr int codeHalves(int bits) { return bits == 8 ? 2 : 1; }

template <int kBits, int kQuad>
LOWBIT_INLINE Words readHalf(const std::uint8_t* chunk, int half) {
  const Words codes = readQuad<kBits, kQuad>(chunk);
  return kBits == 8 ? (codes >> (4 * half)) & 0x0f0f0f0fU : codes;
}

// sums += multipliers * (codes . activations), over one run. read(quad, vector) gives the codes.
template <int kRun, int kTokens, int kVectors, class Read>
LOWBIT_INLINE void addRun(Read read, const std::int8_t* input, Index stride, const Pairs* multipliers,
                          Words (&sums)[kTokens][kVectors]) {
  Pairs narrow[kTokens][kVectors];
  unroll<kRun>([&](auto quad) LOWBIT_LAMBDA {
    Words codes[kVectors];
    unroll<kVectors>([&](auto v) LOWBIT_LAMBDA { codes[v] = read(quad, v); });
    unroll<kTokens>([&](auto t) LOWBIT_LAMBDA {
      const Words activations = broadcastQuad(input + t * stride + quad * 4);
      unroll<kVectors>([&](auto v) LOWBIT_LAMBDA {
        const Pairs products = dotBytePairs(codes[v], activations);
        narrow[t][v] = quad == 0 ? products : narrow[t][v] + products;
        // Left alone, the compiler turns the running sums into trees, and spills them.
        conceal(narrow[t][v]);
      });
    });
  });
  unroll<kTokens, kVectors>([&](auto t, auto v)
                                LOWBIT_LAMBDA { sums[t][v] += dotShortPairs(narrow[t][v], multipliers[v]); });
}

// Writes two vectors of multiplier * zero for each group. Then, for each half and each run, two vectors
// for each quad and two of multipliers.
template <int kBits>
[[gnu::noinline]] void unpackPairRows(const Weights& weights, Index row, Words* unpacked) {
  constexpr int kRun = runQuads(kBits);
  Words* next = unpacked + 2 * weights.groups();
  for (int half = 0; half < codeHalves(kBits); half++) {
    const std::uint8_t* codes = weights.codesOf(row);
    for (Index chunk = 0; chunk < weights.chunks(); chunk++, codes += Index{kBits} * kWordBytes) {
      const Index group = chunk / weights.groupChunks;
      prefetchChunk<kBits>(codes);
      unroll<2>([&](auto v) LOWBIT_LAMBDA {
        const DualGroup dual =
            readDualGroup<kBits>(weights.groupsOf(row) + group * kPanelRows, row % kPanelRows + v * kLanes);
        unpacked[2 * group + v] = dual.multipliers * dual.zeros;
        unroll<kChunkQuads>([&](auto quad) LOWBIT_LAMBDA {
          Words* run = next + quad / kRun * 2 * (kRun + 1) + v;
          run[2 * (quad % kRun)] = readHalf<kBits, decltype(quad)::value>(codes + v * kVectorBytes, half);
          if constexpr (quad % kRun == 0)
            run[Index{2} * kRun] = (dual.multipliers | dual.multipliers << 16) << (4 * half);
        });
      });
      next += Index{kChunkQuads / kRun} * 2 * (kRun + 1);
    }
  }
}

template <int kRun, int kTokens>
[[gnu::noinline]] void widePairTile(const PackedProduct& product, Index token, Index row, const Words* unpacked) {
  const Index stride = product.input->stride;
  const Index groups = product.input->groups;
  const std::int32_t* groupSums = product.input->sumsOf(token);
  prefetchResults(product, token, kTokens, row, 2);
  Words offsets[kTokens][2] = {};
  for (Index group = 0; group < groups; group++, unpacked += 2) {
    unroll<kTokens, 2>([&](auto t, auto v) LOWBIT_LAMBDA {
      offsets[t][v] -= unpacked[v] * static_cast<std::uint32_t>(groupSums[t * (groups + 1) + group]);
    });
  }
  Words sums[kTokens][2];
  unroll<kTokens, 2>([&](auto t, auto v) LOWBIT_LAMBDA { sums[t][v] = offsets[t][v]; });
  for (int half = 0; half < codeHalves(product.weights->bits); half++) {
    const std::int8_t* input = product.input->codes + token * stride;
    const std::int8_t* end = input + product.weights->chunks() * kChunkColumns;
    for (; input < end; input += Index{4} * kRun, unpacked += Index{2} * (kRun + 1)) {
      const Pairs multipliers[] = {bitCast<Pairs>(unpacked[Index{2} * kRun]), bitCast<Pairs>(unpacked[2 * kRun + 1])};
      addRun<kRun>([&](auto quad, auto v) LOWBIT_LAMBDA { return unpacked[2 * quad + v]; }, input, stride, multipliers,
                   sums);
      // The wide sums stay in memory, which leaves the registers to the narrow ones.
      asm volatile("" : "+m"(sums));
    }
  }
  writeIntegerTile(product, token, kTokens, row, 2, sums[0], 0);
}

inline void widePairProduct(const PackedProduct& product) {
  auto* unpacked = reinterpret_cast<Words*>(product.scratch);
  const Index endRow = lesser(product.firstRow + kStripRows, product.weights->rows);
  withBits(product.weights->bits, [&](auto bits) {
    constexpr int kBits = decltype(bits)::value;
    for (Index row = product.firstRow; row < endRow; row += Index{2} * kLanes) {
      unpackPairRows<kBits>(*product.weights, row, unpacked);
      forTiles<5>(product.firstToken, product.endToken, [&](Index token, auto tokens) {
        widePairTile<runQuads(kBits), decltype(tokens)::value>(product, token, row, unpacked);
      });
    }
  });
}

// Levels from -16 to 15, such as E2M1's, can pass for 5-bit codes whose zero is 16.
constexpr int kNarrowZero = 16;

inline bool hasNarrowLevels(const Weights& weights) {
  bool narrow = weights.scaleColumns == 0 && weights.codebookRows == 0 && weights.bits <= 4;
  for (int code = 0; narrow && code < 1 << weights.bits; code++) {
    narrow = weights.codebooksOf(0)[code] >= 128 - kNarrowZero && weights.codebooksOf(0)[code] < 128 + kNarrowZero;
  }
  return narrow;
}

inline void narrowLevelProduct(const PackedProduct& product) {
  constexpr int kRun = runQuads(5);
  const Weights& weights = *product.weights;
  auto* unpacked = reinterpret_cast<Words*>(product.scratch);
  unpacked[0] = unpacked[1] = splatWord(kNarrowZero);
  for (Index row = product.firstRow; row < lesser(product.firstRow + kStripRows, weights.rows);
       row += Index{2} * kLanes) {
    withBits<4>(weights.bits, [&](auto bits) {
      forWidenedQuads<Lookup<decltype(bits)::value>, 2>(
          weights, row, [&](Index chunk, auto quad, const Words* widened) LOWBIT_LAMBDA {
            Words* run = unpacked + 2 + (chunk * kChunkQuads + quad) / kRun * 2 * (kRun + 1);
            unroll<2>([&](auto v) LOWBIT_LAMBDA {
              run[2 * (quad % kRun) + v] = widened[v] - (128 - kNarrowZero) * 0x01010101U;
              if constexpr (quad % kRun == 0) run[2 * kRun + v] = splatWord(0x00010001U);
            });
          });
    });
    forTiles<5>(product.firstToken, product.endToken, [&](Index token, auto tokens) {
      widePairTile<kRun, decltype(tokens)::value>(product, token, row, unpacked);
    });
  }
}

LOWBIT_END_ISA
