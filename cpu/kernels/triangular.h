// Substitution with a small triangular matrix, across many right-hand sides.
#pragma once

#include "cpu/simd/common.h"

LOWBIT_BEGIN_ISA

// values = inverse(lower) * values, or inverse(lower') * values. At most kLongestSpan rows.
inline void solveTriangular(const Matrix& lower, bool transposed, const Matrix& values) {
  constexpr int kVectors = 4;
  const Index size = lower.rows;
  const Index coefficientStride = transposed ? lower.stride : 1;
  Floats solved[kLongestSpan][kVectors];
  for (Index column = 0; column < values.columns; column += Index{kVectors} * kLanes) {
    const Index columns = values.columns - column;
    for (Index turn = 0; turn < size; turn++) {
      const Index row = transposed ? size - 1 - turn : turn;
      const float* coefficients = transposed ? lower.data + row : lower.row(row);
      float* target = values.row(row) + column;
      Floats rest[kVectors];
      unroll<kVectors>([&](auto v) LOWBIT_LAMBDA { rest[v] = load(target + v * kLanes, columns - v * kLanes); });
      for (Index known = transposed ? row + 1 : 0; known < (transposed ? size : row); known++) {
        const Floats coefficient = splat(-coefficients[known * coefficientStride]);
        unroll<kVectors>([&](auto v) LOWBIT_LAMBDA { rest[v] = multiplyAdd(coefficient, solved[known][v], rest[v]); });
      }
      unroll<kVectors>([&](auto v) LOWBIT_LAMBDA {
        solved[row][v] = rest[v] / lower.row(row)[row];
        store(target + v * kLanes, solved[row][v], columns - v * kLanes);
      });
    }
  }
}

LOWBIT_END_ISA
