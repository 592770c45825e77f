#pragma once

#include <cstdint>

#include "lib/core/constants.h"

namespace lowbit {

constexpr Index ceilDiv(Index value, Index divisor) { return (value + divisor - 1) / divisor; }
constexpr Index roundUp(Index value, Index multiple) { return ceilDiv(value, multiple) * multiple; }
constexpr Index lesser(Index a, Index b) { return a < b ? a : b; }
constexpr Index greater(Index a, Index b) { return a > b ? a : b; }

// A row stride, in elements of `elementBytes`, that does not map every row to the same cache sets.
constexpr Index spreadStride(Index width, Index elementBytes) {
  const Index lines = ceilDiv(width * elementBytes, 64);
  return (lines | 1) * 64 / elementBytes;
}

// A row-major window on floats that something else owns. An absent one has no data.
struct Matrix {
  float* data = nullptr;
  Index rows = 0;
  Index columns = 0;
  Index stride = 0;

  float* row(Index index) const { return data + index * stride; }
  Matrix rowRange(Index first, Index count) const { return {row(first), count, columns, stride}; }
  Matrix columnRange(Index first, Index count) const { return {data + first, rows, count, stride}; }
  bool hasShape(Index height, Index width) const { return rows == height && columns == width; }
  explicit operator bool() const { return data != nullptr; }
};

struct ByteSpan {
  std::uint8_t* data = nullptr;
  Index size = 0;
};

}  // namespace lowbit
