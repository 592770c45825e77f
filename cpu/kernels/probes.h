// Loops that do nothing but read or multiply, to find the limits that kernels are judged against.
#pragma once

#include "cpu/simd/common.h"

LOWBIT_BEGIN_ISA

// Reads `streams` equal parts of the data side by side.
inline std::uint32_t readMemory(const std::uint8_t* data, Index bytes, int streams, Index prefetchBytes) {
  constexpr Index kBurst = 4 * kCacheLine;
  const Index part = bytes / streams / kBurst * kBurst;
  Words seen{};
  for (Index offset = 0; offset < part; offset += kBurst) {
    for (Index stream = 0; stream < streams; stream++) {
      const std::uint8_t* burst = data + stream * part + offset;
      if (prefetchBytes > 0) {
        unroll<4>([&](auto line) LOWBIT_LAMBDA { __builtin_prefetch(burst + prefetchBytes + line * kCacheLine); });
      }
      Words folded{};
      unroll<kBurst / kVectorBytes>([&](auto v) LOWBIT_LAMBDA { folded ^= loadAs<Words>(burst + v * kVectorBytes); });
      seen ^= folded;
    }
  }
  return sumOf(seen);
}

inline double spinFloats(Index rounds) {
  constexpr int kChains = 12;
  Floats sums[kChains] = {};
  Floats operand = splat(1e-3F);
  for (Index round = 0; round < rounds; round++) {
    unroll<kChains>([&](auto chain) LOWBIT_LAMBDA {
      conceal(operand);
      sums[chain] = multiplyAdd(operand, operand, sums[chain]);
      conceal(sums[chain]);
    });
  }
  return static_cast<double>(rounds) * kChains * kLanes * 2;
}

LOWBIT_END_ISA
