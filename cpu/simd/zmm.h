// What the instruction sets with 512-bit vectors share: AVX-512 F, BW, DQ and VL. Later instructions are written as
// assembly, so that the compiler uses them nowhere else.
#pragma once

// GCC 12 warns about the undefined operands inside its own intrinsics.
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#pragma GCC diagnostic ignored "-Wuninitialized"
#endif
#include <immintrin.h>

#include "lib/core/half.h"

#define LOWBIT_TARGET "avx512f,avx512bw,avx512dq,avx512vl,fma,f16c"
#define LOWBIT_LANES 16
#include "cpu/simd/types.h"

LOWBIT_BEGIN_ISA

constexpr bool kTuned = true;
constexpr int kRegisters = 32;

LOWBIT_INLINE Floats multiplyAdd(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }

LOWBIT_INLINE Words lookUpBytes(Words table, Words indices) {
  return bitCast<Words>(_mm512_shuffle_epi8(bitCast<__m512i>(table), bitCast<__m512i>(indices)));
}

// The same 16 bytes in every 16-byte lane.
LOWBIT_INLINE Words loadTable(const std::uint8_t* from) {
  return bitCast<Words>(_mm512_broadcast_i32x4(_mm_loadu_epi8(from)));
}

LOWBIT_INLINE Words loadBytes(const std::uint8_t* from) {
  return bitCast<Words>(_mm512_cvtepu8_epi32(_mm_loadu_epi8(from)));
}

LOWBIT_INLINE Words loadPairs(const std::uint16_t* from) {
  return bitCast<Words>(_mm512_cvtepu16_epi32(_mm256_loadu_epi16(from)));
}

LOWBIT_INLINE void storeBytes(std::int8_t* to, Ints values) {
  _mm_storeu_epi8(to, _mm512_cvtepi32_epi8(bitCast<__m512i>(values)));
}

LOWBIT_INLINE Floats load(const Half* from) { return _mm512_cvtph_ps(_mm256_loadu_epi16(from)); }

LOWBIT_INLINE void store(Half* to, Floats values) {
  _mm256_storeu_epi16(to, _mm512_cvtps_ph(values, _MM_FROUND_TO_NEAREST_INT));
}

LOWBIT_END_ISA
