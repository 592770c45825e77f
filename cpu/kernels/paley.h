// Multiplies each column of a row-major [order][columns] array by a Paley matrix, or by its transpose.
// Products are exact or never fused, so every instruction set agrees.
#pragma once

#include "cpu/simd/common.h"

LOWBIT_BEGIN_ISA

inline void paleyByMatrix(const Paley& paley, bool transposed, float* values, Index columns, Index first, Index end) {
  const Index order = paley.order;
  const Index rowStride = transposed ? 1 : order;
  const Index columnStride = transposed ? order : 1;
  for (Index column = first; column < end; column += kLanes) {
    Floats held[kLargestPaleyMatrix];
    for (Index k = 0; k < order; k++) held[k] = load(values + k * columns + column, columns - column);
    for (Index row = 0; row < order; row += 4) {
      Floats sums[4] = {};
      const float* signs = paley.matrix + row * rowStride;
      for (Index k = 0; k < order; k++, signs += columnStride) {
        unroll<4>([&](auto r) LOWBIT_LAMBDA { sums[r] = multiplyAdd(splat(signs[r * rowStride]), held[k], sums[r]); });
      }
      unroll<4>([&](auto r) LOWBIT_LAMBDA { store(values + (row + r) * columns + column, sums[r], columns - column); });
    }
  }
}

struct Complex {
  Floats real;
  Floats imaginary;

  LOWBIT_INLINE Complex operator+(Complex other) const { return {real + other.real, imaginary + other.imaginary}; }
  LOWBIT_INLINE Complex operator-(Complex other) const { return {real - other.real, imaginary - other.imaginary}; }
  LOWBIT_INLINE Complex operator*(Complex other) const {
    return {real * other.real - imaginary * other.imaginary, real * other.imaginary + imaginary * other.real};
  }
  LOWBIT_INLINE Complex conjugate() const { return {real, -imaginary}; }
};

// Lanes kDistance apart become their sum and their difference.
template <int kDistance>
LOWBIT_INLINE Floats butterflies(Floats values) {
  const Floats signs = (laneIndices() & kDistance) == 0 ? splat(1) : splat(-1);
  return multiplyAdd(values, signs, swapLanes<kDistance>(values));
}

// The stages inside one vector, the product with the spectrum, and the same stages in reverse.
template <int kDistance = kLanes / 2>
LOWBIT_INLINE Complex filterWithinVector(Complex values, const Complex* twiddles, Complex spectrum) {
  if constexpr (kDistance == 0) {
    return values * spectrum;
  } else {
    const auto paired = [&](Complex x) LOWBIT_LAMBDA {
      return Complex{butterflies<kDistance>(x.real), butterflies<kDistance>(x.imaginary)};
    };
    const Complex inner = filterWithinVector<kDistance / 2>(paired(values) * *twiddles, twiddles + 1, spectrum);
    return paired(inner * twiddles->conjugate());
  }
}

// Convolves the real parts and the imaginary parts, which follow them, with the real kernel. The forward transform
// ends in bit-reversed order and the inverse starts from it, so nothing is ever permuted.
inline void convolve(const Paley& paley, float* data) {
  const Index length = paley.length;
  const auto read = [length](const float* from) LOWBIT_LAMBDA { return Complex{load(from), load(from + length)}; };
  const auto write = [length](float* to, Complex values) LOWBIT_LAMBDA {
    store(to, values.real);
    store(to + length, values.imaginary);
  };
  const auto stage = [&](Index distance, auto butterfly) LOWBIT_LAMBDA {
    for (float* group = data; group < data + length; group += 2 * distance) {
      for (Index j = 0; j < distance; j += kLanes) {
        Complex low = read(group + j);
        Complex high = read(group + distance + j);
        butterfly(low, high, read(paley.tables + distance + j));
        write(group + j, low);
        write(group + distance + j, high);
      }
    }
  };

  for (Index distance = length / 2; distance >= kLanes; distance /= 2) {
    stage(distance, [&](Complex& low, Complex& high, Complex twiddle) LOWBIT_LAMBDA {
      const Complex difference = low - high;
      low = low + high;
      high = difference * twiddle;
    });
  }
  Complex twiddles[4] = {};
  for (Index level = 0, distance = kLanes / 2; distance > 0; level++, distance /= 2) {
    for (Index lane = 0; lane < kLanes; lane++) {
      const bool isHigh = (lane & distance) != 0;
      twiddles[level].real[lane] = isHigh ? paley.tables[distance + lane % distance] : 1;
      twiddles[level].imaginary[lane] = isHigh ? paley.tables[length + distance + lane % distance] : 0;
    }
  }
  for (Index i = 0; i < length; i += kLanes) {
    write(data + i, filterWithinVector(read(data + i), twiddles, read(paley.tables + 2 * length + i)));
  }
  for (Index distance = kLanes; distance < length; distance *= 2) {
    stage(distance, [&](Complex& low, Complex& high, Complex twiddle) LOWBIT_LAMBDA {
      const Complex turned = high * twiddle.conjugate();
      high = low - turned;
      low = low + turned;
    });
  }
}

// With the conference matrix C = [0, 1'; -+1, Q], whose Q is circulant, the first kind is I + C, and its transpose
// I - C. The second kind is [C + I, C - I; C - I, -C - I], which is symmetric.
inline void paleyByConvolution(const Paley& paley, bool transposed, float* values, Index columns, float* scratch) {
  const Index prime = paley.prime;
  const bool secondKind = paley.order > prime + 1;
  float* first = scratch;
  float* second = scratch + paley.length;
  // One convolution takes two vectors: two columns, or the sum and the difference of one column's halves.
  for (Index column = 0; column < columns; column += secondKind ? 1 : 2) {
    float* x = values + column;
    float* y = secondKind ? x + (prime + 1) * columns : x + (column + 1 < columns ? 1 : 0);
    const auto a = [&](Index i) { return secondKind ? x[i * columns] + y[i * columns] : x[i * columns]; };
    const auto b = [&](Index i) { return secondKind ? x[i * columns] - y[i * columns] : y[i * columns]; };
    const auto finish = [&](Index i, float ca, float cb) {
      const float top = secondKind ? ca + b(i) : a(i) + (transposed ? -ca : ca);
      y[i * columns] = secondKind ? cb - a(i) : b(i) + (transposed ? -cb : cb);
      x[i * columns] = top;
    };
    std::memset(scratch, 0, 2 * paley.length * sizeof(float));
    double firstSum = 0;
    double secondSum = 0;
    for (Index i = 0; i < prime; i++) {
      firstSum += first[i] = a(i + 1);
      secondSum += second[i] = b(i + 1);
    }
    convolve(paley, scratch);
    const float firstEdge = secondKind ? a(0) : -a(0);
    const float secondEdge = secondKind ? b(0) : -b(0);
    finish(0, static_cast<float>(firstSum), static_cast<float>(secondSum));
    for (Index i = 0; i < prime; i++) finish(i + 1, first[i] + firstEdge, second[i] + secondEdge);
  }
}

LOWBIT_END_ISA
