// Stands in for cpu/simd/avx512.h, with its lanes and registers, and a loop for each instruction as Intel's manual
// defines it. AVX-512's kernels then run on any x86, which qemu cannot do for them.
#pragma once

#include <cmath>

#include "cpu/kernels.h"
#include "lib/core/half.h"

#define LOWBIT_ISA avx512
#define LOWBIT_LANES 16
#include "cpu/simd/types.h"

// No register holds such a vector, so `asm volatile(...)` cannot pin one.
#define volatile(...) ("")

LOWBIT_BEGIN_ISA

constexpr const char* kName = "avx512";
constexpr bool kTuned = true;
constexpr int kRegisters = 32;
constexpr int kDotOffset = 0;

using SignedBytes = std::int8_t __attribute__((vector_size(kVectorBytes)));
using Shorts = std::int16_t __attribute__((vector_size(kVectorBytes)));
using __m512i = Words;

template <class Vector, class Element>
inline Vector eachLane(Element element) {
  Vector vector{};
  for (unsigned lane = 0; lane < sizeof(vector) / sizeof(vector[0]); lane++) vector[lane] = element(lane);
  return vector;
}

template <class Left, class Right>
inline Ints addProducts(Ints sums, Left a, Right b) {
  constexpr int kTerms = 4 / sizeof(a[0]);
  auto wrapping = bitCast<Words>(sums);
  for (int i = 0; i < kLanes * kTerms; i++) wrapping[i / kTerms] += a[i] * b[i];
  return bitCast<Ints>(wrapping);
}

[[gnu::noinline]] inline Floats multiplyAdd(Floats a, Floats b, Floats c) {
  return eachLane<Floats>([&](int i) { return std::fma(a[i], b[i], c[i]); });
}

// VPDPBUSD
[[gnu::noinline]] inline Ints dotQuads(Ints sums, Words codes, Words activations) {
  return addProducts(sums, bitCast<Bytes>(codes), bitCast<SignedBytes>(activations));
}

inline Ints dotSevenBitQuads(Ints sums, Words codes, Words activations) { return dotQuads(sums, codes, activations); }

// VPDPWSSD
[[gnu::noinline]] inline Ints dotShorts(Ints sums, Words a, Words b) {
  return addProducts(sums, bitCast<Shorts>(a), bitCast<Shorts>(b));
}

// VPSHUFB
[[gnu::noinline]] inline Words lookUpBytes(Words table, Words indices) {
  const auto entries = bitCast<Bytes>(table);
  const auto at = bitCast<Bytes>(indices);
  return bitCast<Words>(eachLane<Bytes>([&](int i) { return at[i] < 128 ? entries[i / 16 * 16 + at[i] % 16] : 0; }));
}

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

[[gnu::noinline]] inline Words loadTable(const std::uint8_t* from) {
  return bitCast<Words>(eachLane<Bytes>([&](int i) { return from[i % 16]; }));
}

[[gnu::noinline]] inline Words loadBytes(const std::uint8_t* from) {
  return eachLane<Words>([&](int i) { return from[i]; });
}

[[gnu::noinline]] inline Words loadPairs(const std::uint16_t* from) {
  return eachLane<Words>([&](int i) { return from[i]; });
}

[[gnu::noinline]] inline void storeBytes(std::int8_t* to, Ints values) {
  for (int lane = 0; lane < kLanes; lane++) to[lane] = static_cast<std::int8_t>(values[lane]);
}

[[gnu::noinline]] inline Floats load(const Half* from) {
  return eachLane<Floats>([&](int i) { return fromHalf(from[i]); });
}

[[gnu::noinline]] inline void store(Half* to, Floats values) {
  for (int lane = 0; lane < kLanes; lane++) to[lane] = toHalf(values[lane]);
}

LOWBIT_END_ISA
