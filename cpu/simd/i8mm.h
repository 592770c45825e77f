// NEON with products of small INT8 matrices, as from Graviton 3 on.
#pragma once

#define LOWBIT_ISA i8mm
#ifdef __clang__
#define LOWBIT_TARGET "dotprod,i8mm"
#else
#define LOWBIT_TARGET "arch=armv8.2-a+dotprod+i8mm"
#endif
#include "cpu/simd/aarch64.h"

LOWBIT_BEGIN_ISA

constexpr const char* kName = "i8mm";

// Each operand is two lines of 8 bytes. Lane 2 i + j gains line i of the unsigned codes times line j of the
// activations.
LOWBIT_INLINE Ints dotOctets(Ints sums, Words codes, Words activations) {
  return vusmmlaq_s32(sums, bitCast<uint8x16_t>(codes), bitCast<int8x16_t>(activations));
}

LOWBIT_END_ISA
