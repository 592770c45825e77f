// Vector types of the instruction set being compiled. Its header gives its name, target and lane count, then
// adds the few operations that the compiler's vector arithmetic cannot express. Among them,
//
//   dotQuads(sums, codes, activations)
//
// adds to each lane the four products (unsigned code - kDotOffset) * signed activation, modulo 2^32.
// dotSevenBitQuads takes codes below 128, and subtracts nothing. dotShorts(sums, a, b) adds two products of signed
// 16-bit values. And
//
//   lookUpBytes(table, indices)
//
// gives for each index below 128 the byte index % 16 of the table's 16-byte lane, and zero for the others.
#pragma once

#include <cstdint>
#include <cstring>

#include "cpu/simd/target.h"

#define LOWBIT_INLINE [[gnu::always_inline]] inline
#define LOWBIT_LAMBDA __attribute__((always_inline))

LOWBIT_BEGIN_ISA

constexpr int kLanes = LOWBIT_LANES;
constexpr int kVectorBytes = kLanes * 4;

using Floats = float __attribute__((vector_size(kVectorBytes)));
using Ints = std::int32_t __attribute__((vector_size(kVectorBytes)));
using Words = std::uint32_t __attribute__((vector_size(kVectorBytes)));
using Bytes = std::uint8_t __attribute__((vector_size(kVectorBytes)));
using Pairs = std::uint16_t __attribute__((vector_size(kVectorBytes)));

// Hides the baseline's, which cannot take a wider vector.
template <class To, class From>
LOWBIT_INLINE To bitCast(From value) {
  static_assert(sizeof(To) == sizeof(From));
  To result;
  std::memcpy(&result, &value, sizeof(To));
  return result;
}

LOWBIT_END_ISA
