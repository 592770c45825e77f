// The files of this folder stand in for those of cpu/simd, with their lanes and registers, and a loop for each
// instruction as Intel's manual defines it. Kernels that qemu cannot run then run on any x86 with AVX2.
#pragma once

#include <cmath>

#include "cpu/kernels.h"
#include "lib/core/half.h"

#define LOWBIT_LANES 16
#include "cpu/simd/types.h"
// It needs the types.
#include "lanes.h"

// No register holds such a vector, so `asm volatile(...)` cannot pin one.
#define volatile(...) ("")

LOWBIT_BEGIN_ISA

constexpr bool kTuned = true;
constexpr int kRegisters = 32;

[[gnu::noinline]] inline Floats multiplyAdd(Floats a, Floats b, Floats c) {
  return eachLane<Floats>([&](int i) { return std::fma(a[i], b[i], c[i]); });
}

// VPSHUFB
[[gnu::noinline]] inline Words lookUpBytes(Words table, Words indices) {
  const auto entries = bitCast<Bytes>(table);
  const auto at = bitCast<Bytes>(indices);
  return bitCast<Words>(eachLane<Bytes>([&](int i) { return at[i] < 128 ? entries[i / 16 * 16 + at[i] % 16] : 0; }));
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
