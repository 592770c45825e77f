// Weights that unpack to plain INT8, times INT8 activations. Without float scales, a whole row accumulates in
// 32 bits.
#pragma once

#include "cpu/kernels/results.h"
#include "cpu/kernels/trellis_codes.h"

LOWBIT_BEGIN_ISA

constexpr int kWideVectors = kRegisters / 8;
constexpr int kWideTokens = kRegisters == 32 ? 6 : 4;
// With more tiles than this, unpacking a strip once costs less than unpacking it in every tile.
constexpr Index kMostFusedTiles = 6;

// Few tokens: unpack and multiply in one pass, while the weights stream in.
template <class Unpacker, int kTokens>
[[gnu::noinline]] void fusedTile(const PackedProduct& product, Index token, Index row) {
  using Operand = typename Unpacker::Operand;
  constexpr int kVectors = 2;
  // A lone token has too few sums to hide the product's latency, so quads take turns on two sets.
  constexpr int kSets = kTokens <= 2 ? 2 : 1;
  const Index stride = product.input->stride;
  const std::int8_t* input = product.input->codes + token * stride;
  prefetchResults(product, token, kTokens, row, kVectors);
  Ints sums[kSets][kTokens][kVectors] = {};
  forWidenedQuads<Unpacker, kVectors>(
      *product.weights, row, [&](Index chunk, auto quad, const Words* widened) LOWBIT_LAMBDA {
        unroll<kTokens>([&](auto t) LOWBIT_LAMBDA {
          const Words activations = broadcastQuad(input + t * stride + chunk * kChunkColumns + quad * 4);
          auto& tokenSums = sums[quad % kSets][t];
          unroll<kVectors>([&](auto v)
                               LOWBIT_LAMBDA { tokenSums[v] = Operand::dot(tokenSums[v], widened[v], activations); });
        });
      });
  Words totals[kTokens][kVectors];
  unroll<kTokens, kVectors>([&](auto t, auto v) LOWBIT_LAMBDA {
    totals[t][v] = bitCast<Words>(sums[0][t][v]);
    if constexpr (kSets == 2) totals[t][v] += bitCast<Words>(sums[1][t][v]);
  });
  writeIntegerTile(product, token, kTokens, row, kVectors, totals[0], Operand::kExcess);
}

// Writes [quad][kWideVectors] vectors.
template <class Unpacker>
[[gnu::noinline]] void unpackRows(const Weights& weights, Index row, Words* unpacked) {
  for (Index first = 0; first < kWideVectors; first += 2) {
    forWidenedQuads<Unpacker, 2>(weights, row + first * kLanes,
                                 [&](Index chunk, auto quad, const Words* widened) LOWBIT_LAMBDA {
                                   Words* to = unpacked + (chunk * kChunkQuads + quad) * kWideVectors + first;
                                   to[0] = widened[0];
                                   to[1] = widened[1];
                                 });
  }
}

// Nothing but loads and products, over the columns [first, end).
template <class Operand, int kTokens>
LOWBIT_INLINE void sumUnpacked(const PreparedRows& rows, Index token, Index first, Index end, const Words* unpacked,
                               Ints (&sums)[kTokens][kWideVectors]) {
  const Index stride = rows.stride;
  const std::int8_t* input = rows.codes + token * stride + first;
  const std::int8_t* stop = input + (end - first);
  unroll<kTokens, kWideVectors>([&](auto t, auto v) LOWBIT_LAMBDA { sums[t][v] = Ints{}; });
  for (unpacked += first / 4 * kWideVectors; input < stop; input += 4, unpacked += kWideVectors) {
    Words widened[kWideVectors];
    unroll<kWideVectors>([&](auto v) LOWBIT_LAMBDA { widened[v] = unpacked[v]; });
    unroll<kTokens>([&](auto t) LOWBIT_LAMBDA {
      const Words activations = broadcastQuad(input + t * stride);
      unroll<kWideVectors>([&](auto v)
                               LOWBIT_LAMBDA { sums[t][v] = Operand::dot(sums[t][v], widened[v], activations); });
    });
  }
}

template <class Operand, int kTokens>
[[gnu::noinline]] void wideTile(const PackedProduct& product, Index token, Index row, const Words* unpacked) {
  prefetchResults(product, token, kTokens, row, kWideVectors);
  Ints sums[kTokens][kWideVectors];
  sumUnpacked<Operand>(*product.input, token, 0, product.weights->chunks() * kChunkColumns, unpacked, sums);
  Words totals[kTokens][kWideVectors];
  unroll<kTokens, kWideVectors>([&](auto t, auto v) LOWBIT_LAMBDA { totals[t][v] = bitCast<Words>(sums[t][v]); });
  writeIntegerTile(product, token, kTokens, row, kWideVectors, totals[0], Operand::kExcess);
}

// Each group accumulates exactly, and joins a float sum with its scale.
template <int kTokens>
[[gnu::noinline]] void groupedTile(const PackedProduct& product, Index token, Index row, const Words* unpacked) {
  const Weights& weights = *product.weights;
  const Index columns = weights.chunks() * kChunkColumns;
  const Index groupSize = weights.scaleColumns;
  const std::uint8_t* groups[kWideVectors];
  for (Index v = 0; v < kWideVectors; v++) groups[v] = weights.groupsOf(row + v * kLanes);
  Floats totals[kTokens][kWideVectors] = {};
  for (Index group = 0; group * groupSize < columns; group++) {
    Ints sums[kTokens][kWideVectors];
    sumUnpacked<FullBytes>(*product.input, token, group * groupSize, lesser((group + 1) * groupSize, columns), unpacked,
                           sums);
    unroll<kWideVectors>([&](auto v) LOWBIT_LAMBDA {
      const Floats scales = readScales(groups[v] + group * 2 * kPanelRows, (row + v * kLanes) % kPanelRows);
      unroll<kTokens>([&](auto t) LOWBIT_LAMBDA {
        const auto groupSum = static_cast<std::uint32_t>(product.input->sumsOf(token + t)[group]);
        totals[t][v] += scales * toFloats(bitCast<Words>(sums[t][v]) - FullBytes::kExcess * groupSum);
      });
    });
  }
  writeFloatTile(product, token, kTokens, row, kWideVectors, totals[0]);
}

template <class Operand>
void unpackedProduct(const PackedProduct& product, void (*unpack)(const Weights&, Index, Words*)) {
  const Weights& weights = *product.weights;
  const Index endRow = lesser(product.firstRow + kStripRows, weights.rows);
  auto* unpacked = reinterpret_cast<Words*>(product.scratch);
  for (Index row = product.firstRow; row < endRow; row += Index{kWideVectors} * kLanes) {
    unpack(weights, row, unpacked);
    forTiles<kWideTokens>(product.firstToken, product.endToken, [&](Index token, auto tokens) {
      constexpr int kTokens = decltype(tokens)::value;
      (weights.scaleColumns > 0 ? groupedTile<kTokens> : wideTile<Operand, kTokens>)(product, token, row, unpacked);
    });
  }
}

template <class Unpacker>
[[gnu::noinline]] void rowProduct(const PackedProduct& product) {
  constexpr Index kFused = Unpacker::kFusedTokens;
  if constexpr (kFused > 0) {
    const Index mostTokens = kFused * lesser(kFused, kMostFusedTiles);
    if (product.endToken - product.firstToken <= mostTokens && product.weights->scaleColumns == 0) {
      const Index endRow = lesser(product.firstRow + kStripRows, product.weights->rows);
      for (Index row = product.firstRow; row < endRow; row += Index{2} * kLanes) {
        forTiles<kFused>(product.firstToken, product.endToken, [&](Index token, auto tokens) {
          fusedTile<Unpacker, decltype(tokens)::value>(product, token, row);
        });
      }
      return;
    }
  }
  unpackedProduct<typename Unpacker::Operand>(product, unpackRows<Unpacker>);
}

LOWBIT_END_ISA
