// The peak of an instruction set whose dotQuads is its best product.
#pragma once

#include "cpu/simd/common.h"

LOWBIT_BEGIN_ISA

inline double spinIntegers(Index rounds) {
  constexpr int kChains = kRegisters / 2;
  Ints sums[kChains] = {};
  Words operand = splatWord(0x35a1c76bU);
  for (Index round = 0; round < rounds; round++) {
    unroll<kChains>([&](auto chain) LOWBIT_LAMBDA {
      conceal(operand);
      sums[chain] = dotQuads(sums[chain], operand, operand);
    });
  }
  unroll<kChains>([&](auto chain) LOWBIT_LAMBDA { conceal(sums[chain]); });
  return static_cast<double>(rounds) * kChains * kVectorBytes * 2;
}

LOWBIT_END_ISA
