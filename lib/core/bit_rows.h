// Rows of narrow whole numbers, as files hold them.
#pragma once

#include "lib/core/matrix.h"

namespace lowbit {

constexpr Index packedRowBytes(Index values, int bits) { return ceilDiv(values * bits, 8); }

// Value i takes the bits from i * bits up, counting from the lowest bit of the first byte.
template <class ValueAt>
void writeBitRow(Index count, int bits, std::uint8_t* bytes, const ValueAt& valueAt) {
  std::uint32_t pending = 0;
  int filled = 0;
  for (Index i = 0; i < count; i++) {
    pending |= static_cast<std::uint32_t>(valueAt(i)) << filled;
    filled += bits;
    if (filled >= 8) {
      *bytes++ = static_cast<std::uint8_t>(pending);
      pending >>= 8;
      filled -= 8;
    }
  }
  if (filled > 0) *bytes = static_cast<std::uint8_t>(pending);
}

inline std::uint32_t readBits(const std::uint8_t* bytes, Index index, int bits) {
  const Index first = index * bits;
  const std::uint32_t pair = bytes[first / 8] | bytes[(first + bits - 1) / 8] << 8;
  return (pair >> first % 8) & ((1U << bits) - 1);
}

}  // namespace lowbit
