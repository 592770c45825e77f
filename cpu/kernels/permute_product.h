// The integer product on AVX-512. With VBMI, wide codes are looked up by permutes across a whole vector, or two.
#pragma once

#include "cpu/kernels/quad_product.h"

LOWBIT_BEGIN_ISA

template <int kBits, int kDimensions>
struct WideLookup : Lookup<kBits, kDimensions> {
  static constexpr int kCodeBits = kBits * kDimensions;
  static constexpr int kFusedTokens = kCodeBits == 6 && kDimensions == 2 ? 8 : 2;
  static constexpr int kVectors = kCodeBits == 8 ? 4 : 1;
  Words entries[kDimensions][kVectors];

  // Undoes the differences between pieces, by a running XOR.
  LOWBIT_INLINE void enter(const std::uint8_t* codebook, Index /*lane*/) {
    unroll<kDimensions, kVectors>([&](auto j, auto v) LOWBIT_LAMBDA {
      auto sums = loadAs<__m512i>(codebook + (j << kCodeBits) + v * kVectorBytes);
      sums ^= _mm512_alignr_epi32(sums, __m512i{}, 12);
      sums ^= _mm512_alignr_epi32(sums, __m512i{}, 8);
      if constexpr (v % 2 == 1) {
        const auto before = bitCast<__m512i>(entries[j][v - 1]);
        sums ^= _mm512_shuffle_i32x4(before, before, 0xff);
      }
      entries[j][v] = bitCast<Words>(sums);
    });
  }

  template <int kQuad>
  LOWBIT_INLINE Words widen(const std::uint8_t* chunk) const {
    const Words codes = readQuad<kCodeBits, kQuad / kDimensions, kChunkQuads / kDimensions>(chunk);
    const Words* own = entries[kQuad % kDimensions];
    if constexpr (kCodeBits < 8) {
      return permuteBytes(own[0], codes);
    } else {
      return bitCast<Words>(bitCast<Bytes>(codes) < 128 ? bitCast<Bytes>(permuteBytes(own[0], own[1], codes))
                                                        : bitCast<Bytes>(permuteBytes(own[2], own[3], codes)));
    }
  }
};

inline void permuteProduct(const PackedProduct& product) {
  const Weights& weights = *product.weights;
  if (weights.format.integerKernel != IntegerKernel::kLookup || weights.codeBits() <= 4 || !hasBytePermutes())
    return integerProduct(product);
  withLookup(weights, [&](auto identity) {
    using Unpacker = typename decltype(identity)::type;
    if constexpr (Unpacker::kCodeBits > 4)
      rowProduct<WideLookup<Unpacker::kChunkWords, Unpacker::kComponents>>(product);
  });
}

LOWBIT_END_ISA
