// A group of block weights where bytes are multiplied in pairs. Widening the 16-bit sums applies the count at no cost.
#pragma once

#include "cpu/kernels/codes.h"

LOWBIT_BEGIN_ISA

constexpr int kWideBlockTokens = kRegisters == 32 ? 12 : 5;

LOWBIT_INLINE Words countsAsFactors(Words counts, int bias) {
  return bitCast<Words>(bitCast<Pairs>(counts | counts << 16) - static_cast<std::uint16_t>(bias));
}

// sums[t][v] += counts(v) * the sum over the quads of bytes(quad, v) . activations(quad, t)
template <int kByteBits, int kQuads, int kTokens, class ReadBytes, class ReadActivations, class ReadCounts>
LOWBIT_INLINE void addGroup(ReadBytes bytes, ReadActivations activations, ReadCounts counts, bool /*isCounted*/,
                            Ints (&sums)[kTokens][2]) {
  // 2 * 127 * the largest byte * kRun stays below 2^15.
  constexpr int kRun = kByteBits == 8 ? 1 : lesser(kQuads, 128 >> kByteBits);
  unroll<kQuads / kRun>([&](auto run) LOWBIT_LAMBDA {
    Pairs narrow[kTokens][2];
    unroll<kRun>([&](auto step) LOWBIT_LAMBDA {
      constexpr Constant<decltype(run)::value * kRun + decltype(step)::value> kQuad;
      const Words own[] = {bytes(kQuad, Constant<0>{}), bytes(kQuad, Constant<1>{})};
      unroll<kTokens>([&](auto t) LOWBIT_LAMBDA {
        const Words four = activations(kQuad, t);
        unroll<2>([&](auto v) LOWBIT_LAMBDA {
          if constexpr (kByteBits == 8) {
            sums[t][v] = dotShorts(sums[t][v], bitCast<Words>(dotSignedPairs(own[v] ^ 0x80808080U, four)), counts(v));
          } else {
            narrow[t][v] = step == 0 ? dotBytePairs(own[v], four) : narrow[t][v] + dotBytePairs(own[v], four);
            // Left alone, the compiler turns the running sums into trees, and spills them.
            conceal(narrow[t][v]);
          }
        });
      });
    });
    if constexpr (kByteBits < 8) {
      // The wide sums stay in memory, which leaves the registers to the narrow ones.
      if constexpr (kTokens > 1) asm volatile("" ::"r"(sums) : "memory");
      unroll<2, kTokens>([&](auto v, auto t) LOWBIT_LAMBDA {
        sums[t][v] += bitCast<Ints>(dotShortPairs(narrow[t][v], bitCast<Pairs>(counts(v))));
      });
      if constexpr (kTokens > 1) asm volatile("" ::"r"(sums) : "memory");
    }
  });
}

LOWBIT_END_ISA
