// AVX-512 F, BW, DQ, VL and VNNI.
#pragma once

// GCC 12 warns about the undefined operands inside its own intrinsics.
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>

#include "lib/core/half.h"

#define LOWBIT_ISA avx512
#define LOWBIT_TARGET "avx512f,avx512bw,avx512dq,avx512vl,avx512vnni,fma,f16c"
#define LOWBIT_LANES 16
#include "cpu/simd/types.h"

LOWBIT_BEGIN_ISA

constexpr const char* kName = "avx512";
constexpr bool kTuned = true;
constexpr int kRegisters = 32;
constexpr int kDotOffset = 0;

LOWBIT_INLINE Floats multiplyAdd(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }

// With the intrinsic, GCC copies every accumulator to another register and back around each instruction.
LOWBIT_INLINE Ints dotQuads(Ints sums, Words codes, Words activations) {
  asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(codes), "v"(activations));
  return sums;
}

LOWBIT_INLINE Ints dotSevenBitQuads(Ints sums, Words codes, Words activations) {
  return dotQuads(sums, codes, activations);
}

// Adds two products of signed 16-bit values to each lane.
LOWBIT_INLINE Ints dotShorts(Ints sums, Words a, Words b) {
  asm("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(a), "v"(b));
  return sums;
}

LOWBIT_INLINE Words lookUpBytes(Words table, Words indices) {
  return bitCast<Words>(_mm512_shuffle_epi8(bitCast<__m512i>(table), bitCast<__m512i>(indices)));
}

// These two need VBMI, which the first processors with VNNI lack. As assembly, they leave the rest compiled without it.
LOWBIT_INLINE bool hasBytePermutes() { return __builtin_cpu_supports("avx512vbmi") != 0; }

LOWBIT_INLINE Words permuteBytes(Words table, Words indices) {
  Words found;
  asm("vpermb %2, %1, %0" : "=v"(found) : "v"(indices), "v"(table));
  return found;
}

LOWBIT_INLINE Words permuteBytes(Words low, Words high, Words indices) {
  asm("vpermi2b %2, %1, %0" : "+v"(indices) : "v"(low), "v"(high));
  return indices;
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
