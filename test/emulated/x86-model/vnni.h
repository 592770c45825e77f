#pragma once

LOWBIT_BEGIN_ISA

constexpr int kDotOffset = 0;

// VPDPBUSD
[[gnu::noinline]] inline Ints dotQuads(Ints sums, Words codes, Words activations) {
  return addProducts(sums, bitCast<Bytes>(codes), bitCast<SignedBytes>(activations));
}

inline Ints dotSevenBitQuads(Ints sums, Words codes, Words activations) { return dotQuads(sums, codes, activations); }

LOWBIT_END_ISA
