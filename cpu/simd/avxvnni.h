// AVX2 with AVX-VNNI, as Intel's desktop processors have it. The prefix {vex} asks for the encoding without AVX-512.
#pragma once

#define LOWBIT_ISA avxvnni
#define LOWBIT_TARGET "avx2,fma,f16c"
#include "cpu/simd/ymm.h"

LOWBIT_BEGIN_ISA

constexpr const char* kName = "avxvnni";
constexpr int kDotOffset = 0;

LOWBIT_INLINE Ints dotQuads(Ints sums, Words codes, Words activations) {
  asm("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sums) : "x"(codes), "x"(activations));
  return sums;
}

LOWBIT_INLINE Ints dotSevenBitQuads(Ints sums, Words codes, Words activations) {
  return dotQuads(sums, codes, activations);
}

LOWBIT_INLINE Ints dotShorts(Ints sums, Words a, Words b) {
  asm("%{vex%} vpdpwssd %2, %1, %0" : "+x"(sums) : "x"(a), "x"(b));
  return sums;
}

LOWBIT_END_ISA
