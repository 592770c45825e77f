// Loops over the lanes of the instruction set being modelled.
#pragma once

LOWBIT_BEGIN_ISA

using SignedBytes = std::int8_t __attribute__((vector_size(kVectorBytes)));
using Shorts = std::int16_t __attribute__((vector_size(kVectorBytes)));

template <class Vector, class Element>
inline Vector eachLane(Element element) {
  Vector vector{};
  for (unsigned lane = 0; lane < sizeof(vector) / sizeof(vector[0]); lane++) vector[lane] = element(lane);
  return vector;
}

template <class Left, class Right>
inline Ints addProducts(Ints sums, Left a, Right b) {
  constexpr int kTerms = 4 / sizeof(a[0]);
  auto wrapping = bitCast<Words>(sums);
  for (int i = 0; i < kLanes * kTerms; i++) wrapping[i / kTerms] += a[i] * b[i];
  return bitCast<Ints>(wrapping);
}

// VPDPWSSD, or VPMADDWD and VPADDD
[[gnu::noinline]] inline Ints dotShorts(Ints sums, Words a, Words b) {
  return addProducts(sums, bitCast<Shorts>(a), bitCast<Shorts>(b));
}

LOWBIT_END_ISA
