// Sums and extremes of rows and columns.
#pragma once

#include "cpu/simd/common.h"

LOWBIT_BEGIN_ISA

constexpr float kInfinity = __builtin_inff();

inline float largestMagnitude(const float* values, Index count) {
  Ints bits{};
  forVectors(count,
             [&](Index i, Index lanes) LOWBIT_LAMBDA { bits = max(bits, magnitudeBits(load(values + i, lanes))); });
  return bitCast<float>(maxOf(bits));
}

inline float largest(const float* values, Index count) {
  Floats best = splat(-kInfinity);
  forVectors(count, [&](Index i, Index lanes) LOWBIT_LAMBDA { best = max(load(values + i, lanes, -kInfinity), best); });
  return maxOf(best);
}

inline float exponentials(const float* values, float shift, float scale, float* output, Index count) {
  Floats sums{};
  forVectors(count, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    const Floats powers = exp((load(values + i, lanes, -kInfinity) - shift) * scale);
    store(output + i, powers, lanes);
    sums += powers;
  });
  return sumOf(sums);
}

// The values at or above a positive threshold.
inline Tally tallyFrom(const float* values, float threshold, Index count) {
  Ints counts{};
  Floats masses{};
  forVectors(count, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    const Floats vector = load(values + i, lanes);
    counts -= vector >= threshold;
    masses += vector >= threshold ? vector : Floats{};
  });
  return {static_cast<float>(sumOf(counts)), sumOf(masses)};
}

inline float dot(const float* x, const float* y, Index count) {
  Floats sums{};
  forVectors(count, [&](Index i, Index lanes)
                        LOWBIT_LAMBDA { sums = multiplyAdd(load(x + i, lanes), load(y + i, lanes), sums); });
  return sumOf(sums);
}

inline void columnMagnitudes(const Matrix& values, float* largest) {
  for (Index row = 0; row < values.rows; row++) {
    forVectors(values.columns, [&](Index i, Index lanes) LOWBIT_LAMBDA {
      const Ints bits = max(magnitudeBits(load(largest + i, lanes)), magnitudeBits(load(values.row(row) + i, lanes)));
      store(largest + i, bitCast<Floats>(bits), lanes);
    });
  }
}

inline void columnDots(const Matrix& x, const Matrix& y, float* dots) {
  std::memset(dots, 0, x.columns * sizeof(float));
  for (Index row = 0; row < x.rows; row++) {
    forVectors(x.columns, [&](Index i, Index lanes) LOWBIT_LAMBDA {
      store(dots + i, multiplyAdd(load(x.row(row) + i, lanes), load(y.row(row) + i, lanes), load(dots + i, lanes)),
            lanes);
    });
  }
}

LOWBIT_END_ISA
