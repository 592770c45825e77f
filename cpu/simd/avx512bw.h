// AVX-512 without VNNI, as Skylake has it: AVX2's products, twice as wide.
#pragma once

#define LOWBIT_ISA avx512bw
#include "cpu/simd/zmm.h"

LOWBIT_BEGIN_ISA

constexpr const char* kName = "avx512bw";

LOWBIT_INLINE Pairs dotBytePairs(Words codes, Words activations) {
  return bitCast<Pairs>(_mm512_maddubs_epi16(bitCast<__m512i>(codes), bitCast<__m512i>(activations)));
}

LOWBIT_INLINE Words dotShortPairs(Pairs a, Pairs b) {
  return bitCast<Words>(_mm512_madd_epi16(bitCast<__m512i>(a), bitCast<__m512i>(b)));
}

// AVX-512 has no instruction that copies a sign, so a mask does.
LOWBIT_INLINE Pairs dotSignedPairs(Words bytes, Words activations) {
  const auto weights = bitCast<__m512i>(bytes);
  const auto given = bitCast<__m512i>(activations);
  const __m512i turned = _mm512_mask_sub_epi8(given, _mm512_movepi8_mask(weights), __m512i{}, given);
  return dotBytePairs(bitCast<Words>(_mm512_abs_epi8(weights)), bitCast<Words>(turned));
}

LOWBIT_INLINE Ints dotShorts(Ints sums, Words a, Words b) {
  sums = bitCast<Ints>(bitCast<Words>(sums) + dotShortPairs(bitCast<Pairs>(a), bitCast<Pairs>(b)));
  asm volatile("" : "+v"(sums));
  return sums;
}

LOWBIT_END_ISA

#include "cpu/simd/quads_from_pairs.h"
