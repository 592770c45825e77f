// AVX-512 with VNNI.
#pragma once

#define LOWBIT_ISA avx512
#include "cpu/simd/zmm.h"

LOWBIT_BEGIN_ISA

constexpr const char* kName = "avx512";
constexpr int kDotOffset = 0;

LOWBIT_INLINE Ints dotQuads(Ints sums, Words codes, Words activations) {
  asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(codes), "v"(activations));
  return sums;
}

LOWBIT_INLINE Ints dotSevenBitQuads(Ints sums, Words codes, Words activations) {
  return dotQuads(sums, codes, activations);
}

LOWBIT_INLINE Ints dotShorts(Ints sums, Words a, Words b) {
  asm("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(a), "v"(b));
  return sums;
}

// These two need VBMI, which the first processors with VNNI lack.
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

LOWBIT_END_ISA
