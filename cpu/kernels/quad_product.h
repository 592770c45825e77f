// The integer product of the instruction sets that have dotQuads.
#pragma once

#include "cpu/kernels/dual_product.h"
#include "cpu/kernels/group_product.h"

namespace lowbit::LOWBIT_ISA {

inline void integerProduct(const IntegerProduct& product) {
  if (product.weights->format == Format::kDualGrained) {
    dualProduct(product);
  } else {
    groupProduct(product);
  }
}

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

}  // namespace lowbit::LOWBIT_ISA
