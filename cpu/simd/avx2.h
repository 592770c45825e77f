// AVX2, FMA and F16C. An exact 4-way byte product takes four instructions, so narrow codes have kernels of their own.
#pragma once

#define LOWBIT_ISA avx2
#define LOWBIT_TARGET "avx2,fma,f16c"
#include "cpu/simd/ymm.h"

LOWBIT_BEGIN_ISA

constexpr const char* kName = "avx2";

// Each 16-bit lane: two products of unsigned codes and signed activations. Saturates past 7-bit codes.
LOWBIT_INLINE Pairs dotBytePairs(Words codes, Words activations) {
  return bitCast<Pairs>(_mm256_maddubs_epi16(bitCast<__m256i>(codes), bitCast<__m256i>(activations)));
}

// Each 32-bit lane: two products of signed 16-bit values.
LOWBIT_INLINE Words dotShortPairs(Pairs a, Pairs b) {
  return bitCast<Words>(_mm256_madd_epi16(bitCast<__m256i>(a), bitCast<__m256i>(b)));
}

// The same for signed bytes. With their signs moved to the activations, two products are at most 2 * 128 * 127.
LOWBIT_INLINE Pairs dotSignedPairs(Words bytes, Words activations) {
  const auto weights = bitCast<__m256i>(bytes);
  return dotBytePairs(bitCast<Words>(_mm256_abs_epi8(weights)),
                      bitCast<Words>(_mm256_sign_epi8(bitCast<__m256i>(activations), weights)));
}

// With intrinsics, GCC spills a full set of sums.
LOWBIT_INLINE Ints dotShorts(Ints sums, Words a, Words b) {
  Words products;
  asm("vpmaddwd %3, %2, %1\n\tvpaddd %1, %0, %0" : "+x"(sums), "=&x"(products) : "x"(a), "x"(b));
  return sums;
}

LOWBIT_END_ISA

#include "cpu/simd/quads_from_pairs.h"
