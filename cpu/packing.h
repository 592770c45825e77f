// Between the layout in files and the layout in memory (lib/layout.h).
#pragma once

#include "cpu/backend.h"

namespace lowbit {

// Row-major, as ts/formats describes them. Each format has only some of these.
struct StoredWeights {
  std::uint8_t* codes = nullptr;
  std::uint8_t* groups = nullptr;
  std::uint8_t* steps = nullptr;
  std::uint8_t* zeros = nullptr;
  std::uint8_t* rowScales = nullptr;
  std::uint8_t* rowZeros = nullptr;
  std::uint8_t* levels = nullptr;
  // The least magnitude that a dual-precision level may not have.
  float overflow = 0;
  // Minifloat codes with a larger magnitude are not numbers.
  int largestCode = 0;
};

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

// A stored book is [entry][component].
inline Index storedBookBytes(const Weights& weights) { return Index{weights.dimensions} << weights.codeBits(); }

// Writes each row of whole numbers as a row of bits.
void packRows(Backend& backend, const Matrix& values, int bits, std::uint8_t* bytes);

// `codes` has a row for each output channel; the grid has a column for each.
void storeWeights(Backend& backend, const Matrix& codes, const Grid& grid, const StoredWeights& stored);

// Throws INVALID_CHECKPOINT for scales that are not finite and for codes that their arithmetic cannot hold.
void loadWeights(Backend& backend, const StoredWeights& stored, const Weights& weights);

void loadFloatWeights(Backend& backend, const Matrix& values, const Weights& weights);

}  // namespace lowbit
