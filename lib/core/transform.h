// Scaling and rotation of a row. Normalisation is part of the multipliers.
#pragma once

#include "lib/core/matrix.h"

namespace lowbit {

// A Hadamard matrix from the squares modulo a prime p. ts/codecs/hadamard.ts has the construction.
struct Paley {
  // p + 1 if p is 3 modulo 4, 2 (p + 1) if it is 1, or 1 for no such factor.
  Index order = 1;
  Index prime = 0;
  // A small one is given whole, by rows.
  const float* matrix = nullptr;
  // A large one is a convolution, done by FFT. Four rows of `length`: the real and imaginary parts of the
  // twiddles, where [d + j] is exp(-i pi j / d), and of the kernel's spectrum over `length`, in bit-reversed order.
  const float* tables = nullptr;
  Index length = 0;
};

// x -> H (scales * x). With an `order`, H repeats the Kronecker product of `paley` and a Sylvester matrix along its
// diagonal. Without one it is H_last secondSigns H_first, where each is the Sylvester matrix of the largest power
// of two that fits, on the first or the last columns.
struct Transform {
  const float* scales = nullptr;
  bool hadamard = false;
  // Absent when one pass covers the width.
  const float* secondSigns = nullptr;
  Index order = 0;
  Paley paley;

  Index scratchFloats() const { return 2 * paley.length; }
};

constexpr Index largestPowerOfTwo(Index most) {
  Index power = 1;
  while (power * 2 <= most) power *= 2;
  return power;
}

}  // namespace lowbit
