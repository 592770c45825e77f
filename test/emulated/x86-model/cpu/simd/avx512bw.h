#pragma once

#include <algorithm>

#define LOWBIT_ISA avx512bw
#include "cpu/simd/zmm.h"

LOWBIT_BEGIN_ISA

constexpr const char* kName = "avx512bw";

using __m256i = std::uint8_t __attribute__((vector_size(32)));

// VPMADDUBSW
[[gnu::noinline]] inline Pairs dotBytePairs(Words codes, Words activations) {
  const auto a = bitCast<Bytes>(codes);
  const auto b = bitCast<SignedBytes>(activations);
  return eachLane<Pairs>(
      [&](int i) { return std::clamp(a[2 * i] * b[2 * i] + a[2 * i + 1] * b[2 * i + 1], -32768, 32767); });
}

// VPMADDWD
inline Words dotShortPairs(Pairs a, Pairs b) {
  return bitCast<Words>(dotShorts(Ints{}, bitCast<Words>(a), bitCast<Words>(b)));
}

// VPABSB, and VPSUBB under the mask of VPMOVB2M
[[gnu::noinline]] inline Pairs dotSignedPairs(Words bytes, Words activations) {
  const auto negated = [&](Words values) {
    return bitCast<Words>(bitCast<SignedBytes>(bytes) < 0 ? -bitCast<Bytes>(values) : bitCast<Bytes>(values));
  };
  return dotBytePairs(negated(bytes), negated(activations));
}

// VPSUBUSB
inline __m256i _mm256_subs_epu8(__m256i a, __m256i b) { return a > b ? a - b : __m256i{}; }

// VPTEST
inline int _mm256_testz_si256(__m256i a, __m256i b) {
  int any = 0;
  for (int i = 0; i < 32; i++) any |= a[i] & b[i];
  return any == 0 ? 1 : 0;
}

LOWBIT_END_ISA

#include "cpu/simd/quads_from_pairs.h"
