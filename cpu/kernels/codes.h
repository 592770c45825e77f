// Reading the layout of lib/core/layout.h.
#pragma once

#include "cpu/simd/common.h"

LOWBIT_BEGIN_ISA

// Far enough to cover the latency of DRAM, and to cross the page edges where hardware prefetch stops.
constexpr Index kPrefetchBytes = 4096;

template <int kMost = 8, class Body>
LOWBIT_INLINE void withBits(int bits, Body body) {
  unroll<kMost - 1>([&](auto index) LOWBIT_LAMBDA {
    constexpr int kBits = decltype(index)::value + 2;
    if constexpr (kBits != 7) {
      if (bits == kBits) body(Constant<kBits>{});
    }
  });
}

// One slice of a quad, moved to bit `kTo` of each byte.
template <int kFirstWord, int kWidth, int kQuad, int kTo>
LOWBIT_INLINE Words readSlice(const std::uint8_t* chunk) {
  constexpr SlicePlace kPlace = slicePlace(kFirstWord, kWidth, kQuad);
  constexpr std::uint32_t kMask = (((1U << kWidth) - 1) << kTo) * 0x01010101U;
  const auto word = loadAs<Words>(chunk + Index{kPlace.word} * kWordBytes);
  if constexpr (kPlace.shift >= kTo) {
    return (word >> (kPlace.shift - kTo)) & kMask;
  } else {
    return (word << (kTo - kPlace.shift)) & kMask;
  }
}

// The codes of one quad, a byte each, for the kLanes rows whose lanes start at `chunk`.
template <int kBits, int kQuad, int kQuads = kChunkQuads>
LOWBIT_INLINE Words readQuad(const std::uint8_t* chunk) {
  constexpr int kLow = lowSliceBits(kBits);
  const Words low = readSlice<0, kLow, kQuad, 0>(chunk);
  if constexpr (kLow == kBits) {
    return low;
  } else {
    return low | readSlice<kLow * kQuads / kChunkQuads, kBits - kLow, kQuad, kLow>(chunk);
  }
}

template <int kBits>
LOWBIT_INLINE void prefetchChunk(const std::uint8_t* chunk) {
  unroll<kBits*(kWordBytes / kCacheLine)>(
      [&](auto line) LOWBIT_LAMBDA { __builtin_prefetch(chunk + kPrefetchBytes + line * kCacheLine); });
}

LOWBIT_INLINE void prefetchGroups(const std::uint8_t* group) { __builtin_prefetch(group + kPrefetchBytes / 4); }

struct DualGroup {
  Words multipliers;
  Words zeros;
};

// `lane` is the first row's place in its panel.
template <int kBits>
LOWBIT_INLINE DualGroup readDualGroup(const std::uint8_t* group, Index lane) {
  if constexpr (kBits == 8) {
    return {splatWord(1), splatWord(128)};
  } else {
    const Words bytes = loadBytes(group + lane);
    return {(bytes >> kBits) + 1, bytes & ((1U << kBits) - 1)};
  }
}

LOWBIT_INLINE Floats readScales(const std::uint8_t* group, Index lane) {
  return bitCast<Floats>(loadPairs(reinterpret_cast<const std::uint16_t*>(group) + lane) << 16);
}

struct IntegerGroup {
  Floats scales;
  Words zeros;
};

LOWBIT_INLINE IntegerGroup readIntegerGroup(const std::uint8_t* group, Index lane) {
  return {readScales(group, lane), loadBytes(group + Index{2} * kPanelRows + lane)};
}

LOWBIT_INLINE Words broadcastQuad(const std::int8_t* activations) {
  return splatWord(loadAs<std::uint32_t>(activations));
}

LOWBIT_END_ISA
