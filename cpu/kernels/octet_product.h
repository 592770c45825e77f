// Prompts on i8mm, whose product takes 2 rows, 2 tokens and 8 columns: twice the work of a dot product.
#pragma once

#include "cpu/kernels/unpacked_rows.h"

LOWBIT_BEGIN_ISA

constexpr int kOctetTokens = 6;
constexpr int kRowPairs = 2 * kWideVectors;

// From [quad][vector] of four rows to [octet][pair of rows], in place.
inline void pairRows(Words* unpacked, Index octets) {
  for (Words* end = unpacked + octets * kRowPairs; unpacked < end; unpacked += kRowPairs) {
    Words quads[2][kWideVectors];
    std::memcpy(quads, unpacked, sizeof(quads));
    unroll<kWideVectors>([&](auto v) LOWBIT_LAMBDA {
      unpacked[2 * v] = vzip1q_u32(quads[0][v], quads[1][v]);
      unpacked[2 * v + 1] = vzip2q_u32(quads[0][v], quads[1][v]);
    });
  }
}

// The last token stands in for those past it.
[[gnu::noinline]] inline void octetTile(const PackedProduct& product, Index token, Index row, const Words* paired,
                                        std::uint32_t zero) {
  const Index tokens = lesser(kOctetTokens, product.endToken - token);
  const std::int8_t* inputs[kOctetTokens];
  for (Index t = 0; t < kOctetTokens; t++)
    inputs[t] = product.input->codes + (token + lesser(t, tokens - 1)) * product.input->stride;
  Ints sums[kOctetTokens / 2][kRowPairs];
  unroll<kOctetTokens / 2, kRowPairs>([&](auto t, auto pair) LOWBIT_LAMBDA { sums[t][pair] = Ints{}; });
  for (Index column = 0, end = product.weights->chunks() * kChunkColumns; column < end;
       column += 8, paired += kRowPairs) {
    Words activations[kOctetTokens / 2];
    unroll<kOctetTokens / 2>([&](auto t) LOWBIT_LAMBDA {
      activations[t] =
          bitCast<Words>(vcombine_s8(vld1_s8(inputs[2 * t] + column), vld1_s8(inputs[2 * t + 1] + column)));
    });
    unroll<kRowPairs, kOctetTokens / 2>([&](auto pair, auto t) LOWBIT_LAMBDA {
      sums[t][pair] = dotOctets(sums[t][pair], paired[pair], activations[t]);
    });
  }
  Words totals[kOctetTokens][kWideVectors];
  unroll<kOctetTokens / 2, kWideVectors>([&](auto t, auto v) LOWBIT_LAMBDA {
    totals[2 * t][v] = bitCast<Words>(vuzp1q_s32(sums[t][2 * v], sums[t][2 * v + 1]));
    totals[2 * t + 1][v] = bitCast<Words>(vuzp2q_s32(sums[t][2 * v], sums[t][2 * v + 1]));
  });
  writeIntegerTile(product, token, tokens, row, kWideVectors, totals[0], zero);
}

// Does nothing and returns false for other weights, or too few tokens.
inline bool octetProduct(const PackedProduct& product) {
  const Weights& weights = *product.weights;
  const UnpackedRows rows = unpackedRowsOf(weights);
  if (rows.unpack == nullptr || product.endToken - product.firstToken < Index{3} * kOctetTokens) return false;
  auto* unpacked = reinterpret_cast<Words*>(product.scratch);
  const Index endRow = lesser(product.firstRow + kStripRows, weights.rows);
  for (Index row = product.firstRow; row < endRow; row += Index{kWideVectors} * kLanes) {
    rows.unpack(weights, row, unpacked);
    pairRows(unpacked, weights.chunks() * kChunkColumns / 8);
    for (Index token = product.firstToken; token < product.endToken; token += kOctetTokens)
      octetTile(product, token, row, unpacked, rows.zero);
  }
  return true;
}

LOWBIT_END_ISA
