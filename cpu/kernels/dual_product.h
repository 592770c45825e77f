// Dual-grained weights times INT8 activations, on instruction sets with a 4-way byte product.
// Codes become plain INT8 weights in registers, and a whole row accumulates in 32 bits.
#pragma once

#include "cpu/kernels/codes.h"

namespace lowbit::LOWBIT_ISA {

constexpr std::uint32_t kDualExcess = 128 - kDotOffset;
constexpr int kFusedTokens = kRegisters / 4;
constexpr int kWideVectors = kRegisters / 8;
constexpr int kWideTokens = kRegisters == 32 ? 6 : 4;
// From here on, unpacking a strip once costs less than unpacking it in every tile.
constexpr Index kUnpackFromTokens = Index{6} * kFusedTokens;

// byte = multiplier * (code - zero) + 128, two bytes to a 16-bit lane. Each result fits its byte, so the
// carries of the product and of the offset cancel.
template <int kBits>
struct Widener {
  Pairs multipliers;
  Pairs offsets;

  LOWBIT_INLINE void read(const std::uint8_t* group, Index lane) {
    const DualGroup dual = readDualGroup<kBits>(group, lane);
    multipliers = bitCast<Pairs>(dual.multipliers | dual.multipliers << 16);
    const Words zeros = dual.zeros | dual.zeros << 16;
    offsets = std::uint16_t{0x8080} - bitCast<Pairs>(zeros | zeros << 8) * multipliers;
  }

  template <int kQuad>
  LOWBIT_INLINE Words widen(const std::uint8_t* chunk) const {
    const Words codes = readQuad<kBits, kQuad>(chunk);
    if constexpr (kBits == 8) return codes;
    return bitCast<Words>(bitCast<Pairs>(codes) * multipliers + offsets);
  }
};

// Calls consume(chunk, quad, weights[kVectors]) along the rows that start at `row`, all in one panel.
template <int kBits, int kVectors, class Consume>
LOWBIT_INLINE void forWidenedQuads(const Weights& weights, Index row, Consume consume) {
  const std::uint8_t* codes = weights.codesOf(row);
  const std::uint8_t* group = weights.groupsOf(row);
  const Index chunks = weights.chunks();
  const Index groupChunks = weights.groupChunks;
  const Index lane = row % kPanelRows;
  for (Index chunk = 0; chunk < chunks; group += kPanelRows) {
    Widener<kBits> wideners[kVectors];
    unroll<kVectors>([&](auto v) LOWBIT_LAMBDA { wideners[v].read(group, lane + v * kLanes); });
    prefetchGroups(group);
    for (const Index end = lesser(chunk + groupChunks, chunks); chunk < end; chunk++) {
      prefetchChunk<kBits>(codes);
      unroll<kChunkQuads>([&](auto quad) LOWBIT_LAMBDA {
        Words widened[kVectors];
        unroll<kVectors>([&](auto v) LOWBIT_LAMBDA {
          widened[v] = wideners[v].template widen<decltype(quad)::value>(codes + v * kVectorBytes);
        });
        consume(chunk, quad, widened);
      });
      codes += Index{kBits} * kWordBytes;
    }
  }
}

// Few tokens: unpack and multiply in one pass, while the weights stream in.
template <int kBits, int kTokens>
[[gnu::noinline]] void fusedDualTile(const IntegerProduct& product, Index token, Index row) {
  constexpr int kVectors = 2;
  // A lone token has too few sums to hide the product's latency, so quads take turns on two sets.
  constexpr int kSets = kTokens <= 2 ? 2 : 1;
  const Index stride = product.input->stride;
  const std::int8_t* input = product.input->codes + token * stride;
  prefetchResults(product, token, kTokens, row, kVectors);
  Ints sums[kSets][kTokens][kVectors] = {};
  forWidenedQuads<kBits, kVectors>(
      *product.weights, row, [&](Index chunk, auto quad, const Words* widened) LOWBIT_LAMBDA {
        unroll<kTokens>([&](auto t) LOWBIT_LAMBDA {
          const Words activations = broadcastQuad(input + t * stride + chunk * kChunkColumns + quad * 4);
          auto& tokenSums = sums[quad % kSets][t];
          unroll<kVectors>([&](auto v)
                               LOWBIT_LAMBDA { tokenSums[v] = dotQuads(tokenSums[v], widened[v], activations); });
        });
      });
  Words totals[kTokens][kVectors];
  unroll<kTokens, kVectors>([&](auto t, auto v) LOWBIT_LAMBDA {
    totals[t][v] = bitCast<Words>(sums[0][t][v]);
    if constexpr (kSets == 2) totals[t][v] += bitCast<Words>(sums[1][t][v]);
  });
  writeDualTile(product, token, kTokens, row, kVectors, totals[0], kDualExcess);
}

// Writes [quad][kWideVectors] vectors.
template <int kBits>
[[gnu::noinline]] void unpackDualRows(const Weights& weights, Index row, Words* unpacked) {
  for (Index first = 0; first < kWideVectors; first += 2) {
    forWidenedQuads<kBits, 2>(weights, row + first * kLanes,
                              [&](Index chunk, auto quad, const Words* widened) LOWBIT_LAMBDA {
                                Words* to = unpacked + (chunk * kChunkQuads + quad) * kWideVectors + first;
                                to[0] = widened[0];
                                to[1] = widened[1];
                              });
  }
}

// Many tokens: nothing but loads and products. Any format that unpacks to INT8 can run on this tile.
template <int kTokens>
[[gnu::noinline]] void wideTile(const IntegerProduct& product, Index token, Index row, const Words* unpacked) {
  const Index stride = product.input->stride;
  const std::int8_t* input = product.input->codes + token * stride;
  const std::int8_t* end = input + product.weights->chunks() * kChunkColumns;
  prefetchResults(product, token, kTokens, row, kWideVectors);
  Ints sums[kTokens][kWideVectors];
  unroll<kTokens, kWideVectors>([&](auto t, auto v) LOWBIT_LAMBDA { sums[t][v] = Ints{}; });
  for (; input < end; input += 4, unpacked += kWideVectors) {
    Words widened[kWideVectors];
    unroll<kWideVectors>([&](auto v) LOWBIT_LAMBDA { widened[v] = unpacked[v]; });
    unroll<kTokens>([&](auto t) LOWBIT_LAMBDA {
      const Words activations = broadcastQuad(input + t * stride);
      unroll<kWideVectors>([&](auto v) LOWBIT_LAMBDA { sums[t][v] = dotQuads(sums[t][v], widened[v], activations); });
    });
  }
  Words totals[kTokens][kWideVectors];
  unroll<kTokens, kWideVectors>([&](auto t, auto v) LOWBIT_LAMBDA { totals[t][v] = bitCast<Words>(sums[t][v]); });
  writeDualTile(product, token, kTokens, row, kWideVectors, totals[0], kDualExcess);
}

inline void dualProduct(const IntegerProduct& product) {
  const Weights& weights = *product.weights;
  const Index endRow = lesser(product.firstRow + kStripRows, weights.rows);
  if (product.endToken - product.firstToken >= kUnpackFromTokens) {
    auto* unpacked = reinterpret_cast<Words*>(product.scratch);
    for (Index row = product.firstRow; row < endRow; row += Index{kWideVectors} * kLanes) {
      withBits(weights.bits, [&](auto bits) { unpackDualRows<decltype(bits)::value>(weights, row, unpacked); });
      forTiles<kWideTokens>(product.firstToken, product.endToken, [&](Index token, auto tokens) {
        wideTile<decltype(tokens)::value>(product, token, row, unpacked);
      });
    }
    return;
  }
  withBits(weights.bits, [&](auto bits) {
    for (Index row = product.firstRow; row < endRow; row += Index{2} * kLanes) {
      forTiles<kFusedTokens>(product.firstToken, product.endToken, [&](Index token, auto tokens) {
        fusedDualTile<decltype(bits)::value, decltype(tokens)::value>(product, token, row);
      });
    }
  });
}

}  // namespace lowbit::LOWBIT_ISA
