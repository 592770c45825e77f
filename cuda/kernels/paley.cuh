// Multiplies each column of a row-major [order][columns] array by a Paley matrix, or by its transpose, with the
// operations of cpu/kernels/paley.h in the same order. A block works together, and ends on a barrier.
#pragma once

#include "cuda/kernels/common.cuh"

namespace lowbit::cuda {

// `scratch` is as long as the array.
__device__ inline void paleyByMatrix(const Paley& paley, bool transposed, float* values, int columns, float* scratch) {
  const int order = paley.order;
  for (int at = threadIdx.x; at < order * columns; at += blockDim.x) {
    const float* signs = paley.matrix + at / columns * (transposed ? 1 : order);
    const float* column = values + at % columns;
    float sum = 0;
    for (int k = 0; k < order; k++) sum = fmaf(signs[k * (transposed ? order : 1)], column[k * columns], sum);
    scratch[at] = sum;
  }
  __syncthreads();
  for (int at = threadIdx.x; at < order * columns; at += blockDim.x) values[at] = scratch[at];
  __syncthreads();
}

struct Complex {
  float real;
  float imaginary;

  __device__ Complex operator+(Complex other) const { return {real + other.real, imaginary + other.imaginary}; }
  __device__ Complex operator-(Complex other) const { return {real - other.real, imaginary - other.imaginary}; }
  __device__ Complex operator*(Complex other) const {
    return {real * other.real - imaginary * other.imaginary, real * other.imaginary + imaginary * other.real};
  }
};

// The lower index of a butterfly whose ends are `distance` apart, a power of two.
__device__ inline int lowEnd(int pair, int distance) { return 2 * pair - (pair & (distance - 1)); }

// The imaginary parts follow the real ones.
__device__ inline void convolve(const Paley& paley, float* data) {
  const int length = paley.length;
  const auto read = [=](const float* from) { return Complex{from[0], from[length]}; };
  const auto write = [=](float* to, Complex value) {
    to[0] = value.real;
    to[length] = value.imaginary;
  };
  const auto stage = [&](int distance, bool forward) {
    for (int pair = threadIdx.x; pair < length / 2; pair += blockDim.x) {
      float* ends = data + lowEnd(pair, distance);
      const Complex twiddle = read(paley.tables + distance + (pair & (distance - 1)));
      const Complex low = read(ends);
      const Complex high =
          forward ? read(ends + distance) : read(ends + distance) * Complex{twiddle.real, -twiddle.imaginary};
      write(ends, low + high);
      write(ends + distance, forward ? (low - high) * twiddle : low - high);
    }
    __syncthreads();
  };
  for (int distance = length / 2; distance > 0; distance /= 2) stage(distance, true);
  for (int i = threadIdx.x; i < length; i += blockDim.x)
    write(data + i, read(data + i) * read(paley.tables + 2 * length + i));
  __syncthreads();
  for (int distance = 1; distance < length; distance *= 2) stage(distance, false);
}

__device__ inline void paleyByConvolution(const Paley& paley, bool transposed, float* values, int columns,
                                          float* scratch) {
  const int prime = paley.prime;
  const bool secondKind = paley.order > prime + 1;
  float* first = scratch;
  float* second = scratch + paley.length;
  for (int column = 0; column < columns; column += secondKind ? 1 : 2) {
    float* x = values + column;
    float* y = secondKind ? x + (prime + 1) * columns : x + (column + 1 < columns ? 1 : 0);
    const auto a = [&](int i) { return secondKind ? x[i * columns] + y[i * columns] : x[i * columns]; };
    const auto b = [&](int i) { return secondKind ? x[i * columns] - y[i * columns] : y[i * columns]; };
    const float firstEdge = secondKind ? a(0) : -a(0);
    const float secondEdge = secondKind ? b(0) : -b(0);
    double firstSum = 0;
    double secondSum = 0;
    for (int i = threadIdx.x; i < paley.length; i += blockDim.x) {
      firstSum += first[i] = i < prime ? a(i + 1) : 0;
      secondSum += second[i] = i < prime ? b(i + 1) : 0;
    }
    firstSum = acrossBlock(firstSum, Plus());
    secondSum = acrossBlock(secondSum, Plus());
    convolve(paley, scratch);
    for (int i = threadIdx.x; i <= prime; i += blockDim.x) {
      const float ca = i == 0 ? static_cast<float>(firstSum) : first[i - 1] + firstEdge;
      const float cb = i == 0 ? static_cast<float>(secondSum) : second[i - 1] + secondEdge;
      const float top = secondKind ? ca + b(i) : a(i) + (transposed ? -ca : ca);
      y[i * columns] = secondKind ? cb - a(i) : b(i) + (transposed ? -cb : cb);
      x[i * columns] = top;
    }
    __syncthreads();
  }
}

}  // namespace lowbit::cuda
