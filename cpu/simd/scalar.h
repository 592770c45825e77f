// Portable C++ for any processor. The compiler maps the four lanes to whatever the baseline offers.
#pragma once

#include "lib/core/half.h"

#define LOWBIT_ISA scalar
#define LOWBIT_LANES 4
#include "cpu/simd/types.h"

LOWBIT_BEGIN_ISA

constexpr const char* kName = "scalar";
// Whether more kernels for speed are worth the time they take to compile.
constexpr bool kTuned = false;
constexpr int kRegisters = 16;
constexpr int kDotOffset = 0;

LOWBIT_INLINE Floats multiplyAdd(Floats a, Floats b, Floats c) { return a * b + c; }

LOWBIT_INLINE Ints dotQuads(Ints sums, Words codes, Words activations) {
  using Shorts = std::int16_t __attribute__((vector_size(sizeof(Words))));
  const auto signedPairs = bitCast<Shorts>(activations);
  const auto evenActivations = bitCast<Shorts>(bitCast<Pairs>(activations) << 8) >> 8;
  const auto even = bitCast<Words>(bitCast<Shorts>(codes & 0x00ff00ffU) * evenActivations);
  const auto odd = bitCast<Words>(bitCast<Shorts>(bitCast<Pairs>(codes) >> 8) * (signedPairs >> 8));
  const Ints total = (bitCast<Ints>(even << 16) >> 16) + (bitCast<Ints>(even) >> 16) +
                     (bitCast<Ints>(odd << 16) >> 16) + (bitCast<Ints>(odd) >> 16);
  return bitCast<Ints>(bitCast<Words>(sums) + bitCast<Words>(total));
}

LOWBIT_INLINE Ints dotSevenBitQuads(Ints sums, Words codes, Words activations) {
  return dotQuads(sums, codes, activations);
}

LOWBIT_INLINE Ints dotShorts(Ints sums, Words a, Words b) {
  const Ints low = (bitCast<Ints>(a << 16) >> 16) * (bitCast<Ints>(b << 16) >> 16);
  const Ints high = (bitCast<Ints>(a) >> 16) * (bitCast<Ints>(b) >> 16);
  return bitCast<Ints>(bitCast<Words>(sums) + bitCast<Words>(low) + bitCast<Words>(high));
}

[[gnu::noinline]] inline Words lookUpBytes(Words table, Words indices) {
  Bytes found{};
  for (int i = 0; i < kVectorBytes; i++) {
    const std::uint8_t index = bitCast<Bytes>(indices)[i];
    found[i] = index < 128 ? bitCast<Bytes>(table)[index & 15] : 0;
  }
  return bitCast<Words>(found);
}

LOWBIT_INLINE Words loadTable(const std::uint8_t* from) {
  Words table;
  std::memcpy(&table, from, sizeof(table));
  return table;
}

LOWBIT_INLINE Words loadBytes(const std::uint8_t* from) { return Words{from[0], from[1], from[2], from[3]}; }
LOWBIT_INLINE Words loadPairs(const std::uint16_t* from) { return Words{from[0], from[1], from[2], from[3]}; }

LOWBIT_INLINE void storeBytes(std::int8_t* to, Ints values) {
  for (int lane = 0; lane < kLanes; lane++) to[lane] = static_cast<std::int8_t>(values[lane]);
}

LOWBIT_INLINE Floats load(const Half* from) {
  return Floats{fromHalf(from[0]), fromHalf(from[1]), fromHalf(from[2]), fromHalf(from[3])};
}

LOWBIT_INLINE void store(Half* to, Floats values) {
  for (int lane = 0; lane < kLanes; lane++) to[lane] = toHalf(values[lane]);
}

LOWBIT_END_ISA
