// Integer weights with float group scales times INT8 activations, on instruction sets with a 4-way byte
// product. Each group accumulates exactly, and joins a float sum.
#pragma once

#include "cpu/kernels/results.h"

LOWBIT_BEGIN_ISA

template <int kBits, int kTokens>
[[gnu::noinline]] void groupTile(const PackedProduct& product, Index token, Index row) {
  constexpr int kVectors = 2;
  const Weights& weights = *product.weights;
  const Index stride = product.input->stride;
  const Index chunks = weights.chunks();
  const Index groupBytes = weights.groupBytes();
  const std::int8_t* input = product.input->codes + token * stride;
  const std::uint8_t* codes = weights.codesOf(row);
  const std::uint8_t* groupData = weights.groupsOf(row);
  Floats totals[kTokens][kVectors] = {};
  for (Index chunk = 0, group = 0; chunk < chunks; group++, groupData += groupBytes) {
    Ints sums[kTokens][kVectors];
    unroll<kTokens, kVectors>([&](auto t, auto v) LOWBIT_LAMBDA { sums[t][v] = Ints{}; });
    prefetchGroups(groupData);
    for (const Index end = lesser(chunk + weights.groupChunks, chunks); chunk < end; chunk++) {
      prefetchChunk<kBits>(codes);
      unroll<kChunkQuads>([&](auto quad) LOWBIT_LAMBDA {
        Words quads[kVectors];
        unroll<kVectors>([&](auto v) LOWBIT_LAMBDA {
          quads[v] = readQuad<kBits, decltype(quad)::value>(codes + v * kVectorBytes);
          // Left alone, GCC loads plain bytes again for each token on AVX-512.
          if constexpr (kLanes == 16 && kBits == 8) conceal(quads[v]);
        });
        unroll<kTokens>([&](auto t) LOWBIT_LAMBDA {
          const Words activations = broadcastQuad(input + t * stride + chunk * kChunkColumns + quad * 4);
          unroll<kVectors>([&](auto v) LOWBIT_LAMBDA { sums[t][v] = dotQuads(sums[t][v], quads[v], activations); });
        });
      });
      codes += Index{kBits} * kWordBytes;
    }
    unroll<kVectors, kTokens>([&](auto v, auto t) LOWBIT_LAMBDA {
      const IntegerGroup grid = readIntegerGroup(groupData, row % kPanelRows + v * kLanes);
      const auto groupSum = static_cast<std::uint32_t>(product.input->sumsOf(token + t)[group]);
      totals[t][v] += grid.scales * toFloats(bitCast<Words>(sums[t][v]) - (grid.zeros - kDotOffset) * groupSum);
    });
  }
  writeFloatTile(product, token, kTokens, row, kVectors, totals[0]);
}

inline void groupProduct(const PackedProduct& product) {
  const Index endRow = lesser(product.firstRow + kStripRows, product.weights->rows);
  withBits(product.weights->bits, [&](auto bits) {
    for (Index row = product.firstRow; row < endRow; row += Index{2} * kLanes) {
      forTiles<kRegisters / 5>(product.firstToken, product.endToken, [&](Index token, auto tokens) {
        groupTile<decltype(bits)::value, decltype(tokens)::value>(product, token, row);
      });
    }
  });
}

LOWBIT_END_ISA
