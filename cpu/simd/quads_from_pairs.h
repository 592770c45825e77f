// The 4-way byte products of an instruction set that has only 2-way ones.
#pragma once

LOWBIT_BEGIN_ISA

constexpr int kDotOffset = 128;

LOWBIT_INLINE Ints addPairs(Ints sums, Pairs products) {
  sums = bitCast<Ints>(bitCast<Words>(sums) + dotShortPairs(products, 1 + Pairs{}));
  // Left alone, the compiler turns the running sums into trees, and spills them.
  asm volatile("" : "+v"(sums));
  return sums;
}

LOWBIT_INLINE Ints dotQuads(Ints sums, Words codes, Words activations) {
  return addPairs(sums, dotSignedPairs(codes ^ 0x80808080U, activations));
}

LOWBIT_INLINE Ints dotSevenBitQuads(Ints sums, Words codes, Words activations) {
  return addPairs(sums, dotBytePairs(codes, activations));
}

LOWBIT_END_ISA
