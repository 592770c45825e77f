// AVX2, FMA and F16C. An exact 4-way byte product takes four instructions, so narrow codes have kernels of their own.
#pragma once

#include <immintrin.h>

#include "lib/core/half.h"

#define LOWBIT_ISA avx2
#define LOWBIT_TARGET "avx2,fma,f16c"
#define LOWBIT_LANES 8
#include "cpu/simd/types.h"

LOWBIT_BEGIN_ISA

constexpr const char* kName = "avx2";
constexpr bool kTuned = true;
constexpr int kRegisters = 16;
constexpr int kDotOffset = 128;

LOWBIT_INLINE Floats multiplyAdd(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }

// Each 16-bit lane: two products of unsigned codes and signed activations. Saturates past 7-bit codes.
LOWBIT_INLINE Pairs dotBytePairs(Words codes, Words activations) {
  return bitCast<Pairs>(_mm256_maddubs_epi16(bitCast<__m256i>(codes), bitCast<__m256i>(activations)));
}

// Each 32-bit lane: two products of signed 16-bit values.
LOWBIT_INLINE Words dotShortPairs(Pairs a, Pairs b) {
  return bitCast<Words>(_mm256_madd_epi16(bitCast<__m256i>(a), bitCast<__m256i>(b)));
}

// With the weights' signs moved to the activations, two products are at most 2 * 128 * 127 and cannot saturate.
LOWBIT_INLINE Ints dotQuads(Ints sums, Words codes, Words activations) {
  const auto weights = bitCast<__m256i>(codes ^ 0x80808080U);
  const Pairs products = dotBytePairs(bitCast<Words>(_mm256_abs_epi8(weights)),
                                      bitCast<Words>(_mm256_sign_epi8(bitCast<__m256i>(activations), weights)));
  sums = bitCast<Ints>(bitCast<Words>(sums) + dotShortPairs(products, 1 + Pairs{}));
  // Left alone, the compiler turns the running sums into trees, and spills them.
  asm("" : "+x"(sums));
  return sums;
}

LOWBIT_INLINE Ints dotSevenBitQuads(Ints sums, Words codes, Words activations) {
  sums = bitCast<Ints>(bitCast<Words>(sums) + dotShortPairs(dotBytePairs(codes, activations), 1 + Pairs{}));
  asm("" : "+x"(sums));
  return sums;
}

// Adds two products of signed 16-bit values to each lane. With intrinsics, GCC spills a full set of sums.
LOWBIT_INLINE Ints dotShorts(Ints sums, Words a, Words b) {
  Words products;
  asm("vpmaddwd %3, %2, %1\n\tvpaddd %1, %0, %0" : "+x"(sums), "=&x"(products) : "x"(a), "x"(b));
  return sums;
}

LOWBIT_INLINE Words lookUpBytes(Words table, Words indices) {
  return bitCast<Words>(_mm256_shuffle_epi8(bitCast<__m256i>(table), bitCast<__m256i>(indices)));
}

LOWBIT_INLINE Words loadTable(const std::uint8_t* from) {
  return bitCast<Words>(_mm256_broadcastsi128_si256(_mm_loadu_si128(reinterpret_cast<const __m128i*>(from))));
}

LOWBIT_INLINE Words loadBytes(const std::uint8_t* from) {
  return bitCast<Words>(_mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(from))));
}

LOWBIT_INLINE Words loadPairs(const std::uint16_t* from) {
  return bitCast<Words>(_mm256_cvtepu16_epi32(_mm_loadu_si128(reinterpret_cast<const __m128i*>(from))));
}

LOWBIT_INLINE void storeBytes(std::int8_t* to, Ints values) {
  const auto whole = bitCast<__m256i>(values);
  const __m128i shorts = _mm_packs_epi32(_mm256_castsi256_si128(whole), _mm256_extracti128_si256(whole, 1));
  _mm_storel_epi64(reinterpret_cast<__m128i*>(to), _mm_packs_epi16(shorts, shorts));
}

LOWBIT_INLINE Floats load(const Half* from) {
  return _mm256_cvtph_ps(_mm_loadu_si128(reinterpret_cast<const __m128i*>(from)));
}

LOWBIT_INLINE void store(Half* to, Floats values) {
  _mm_storeu_si128(reinterpret_cast<__m128i*>(to), _mm256_cvtps_ph(values, _MM_FROUND_TO_NEAREST_INT));
}

LOWBIT_END_ISA
