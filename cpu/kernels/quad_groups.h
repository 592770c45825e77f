// A group of block weights on instruction sets with a 4-way byte product.
#pragma once

#include "cpu/kernels/codes.h"

LOWBIT_BEGIN_ISA

constexpr int kWideBlockTokens = kTuned ? kRegisters * 3 / 8 : 2;

LOWBIT_INLINE Words countsAsFactors(Words counts, int bias) { return counts - bias; }

// sums[t][v] += counts(v) * the sum over the quads of bytes(quad, v) . activations(quad, t)
template <int kByteBits, int kQuads, int kTokens, class ReadBytes, class ReadActivations, class ReadCounts>
LOWBIT_INLINE void addGroup(ReadBytes bytes, ReadActivations activations, ReadCounts counts, bool isCounted,
                            Ints (&sums)[kTokens][2]) {
  Ints ofGroup[kTokens][2];
  unroll<kQuads>([&](auto quad) LOWBIT_LAMBDA {
    const Words own[] = {bytes(quad, Constant<0>{}), bytes(quad, Constant<1>{})};
    unroll<kTokens>([&](auto t) LOWBIT_LAMBDA {
      const Words four = activations(quad, t);
      unroll<2>([&](auto v) LOWBIT_LAMBDA {
        const Ints before = quad == 0 ? Ints{} : ofGroup[t][v];
        ofGroup[t][v] = kByteBits == 8 ? dotQuads(before, own[v], four) : dotSevenBitQuads(before, own[v], four);
      });
    });
  });
  if (isCounted) unroll<2, kTokens>([&](auto v, auto t) LOWBIT_LAMBDA { ofGroup[t][v] *= bitCast<Ints>(counts(v)); });
  // The span's sums stay in memory, which leaves the registers to the group's.
  if constexpr (kTokens > 2) asm volatile("" ::"r"(sums) : "memory");
  unroll<2, kTokens>([&](auto v, auto t) LOWBIT_LAMBDA { sums[t][v] += ofGroup[t][v]; });
  if constexpr (kTokens > 2) asm volatile("" ::"r"(sums) : "memory");
}

LOWBIT_END_ISA
