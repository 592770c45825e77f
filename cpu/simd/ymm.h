// What the instruction sets with 256-bit vectors share.
#pragma once

#include <immintrin.h>

#include "lib/core/half.h"

#define LOWBIT_LANES 8
#include "cpu/simd/types.h"

LOWBIT_BEGIN_ISA

constexpr bool kTuned = true;
constexpr int kRegisters = 16;

LOWBIT_INLINE Floats multiplyAdd(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }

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
