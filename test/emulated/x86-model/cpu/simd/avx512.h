#pragma once

#define LOWBIT_ISA avx512
#include "cpu/simd/zmm.h"
#include "vnni.h"

LOWBIT_BEGIN_ISA

constexpr const char* kName = "avx512";

using __m512i = Words;

inline bool hasBytePermutes() { return true; }

// VPERMI2B
[[gnu::noinline]] inline Words permuteBytes(Words low, Words high, Words indices) {
  const Bytes entries[] = {bitCast<Bytes>(low), bitCast<Bytes>(high)};
  const auto at = bitCast<Bytes>(indices);
  return bitCast<Words>(eachLane<Bytes>([&](int i) { return entries[at[i] / 64 % 2][at[i] % 64]; }));
}

// VPERMB
inline Words permuteBytes(Words table, Words indices) { return permuteBytes(table, table, indices); }

// VALIGND
[[gnu::noinline]] inline Words _mm512_alignr_epi32(Words high, Words low, int count) {
  return eachLane<Words>([&](int i) { return (i + count < kLanes ? low : high)[(i + count) % kLanes]; });
}

// VSHUFI32X4
[[gnu::noinline]] inline Words _mm512_shuffle_i32x4(Words a, Words b, int choices) {
  return eachLane<Words>([&](int i) { return (i < 8 ? a : b)[(choices >> (i / 4 * 2)) % 4 * 4 + i % 4]; });
}

LOWBIT_END_ISA
