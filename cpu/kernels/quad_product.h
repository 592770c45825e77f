// The integer product of the instruction sets whose dotQuads is their best.
#pragma once

#include "cpu/kernels/group_product.h"
#include "cpu/kernels/row_product.h"

LOWBIT_BEGIN_ISA

constexpr bool kNeedsGroupSums = false;
constexpr const WrappingKernels* kWrapping = nullptr;

inline void integerProduct(const PackedProduct& product) {
  switch (product.weights->format.integerKernel) {
    case IntegerKernel::kNone:
      __builtin_unreachable();
    case IntegerKernel::kWholeRows:
      return withBits(product.weights->bits, [&](auto bits) { rowProduct<Widener<decltype(bits)::value>>(product); });
    case IntegerKernel::kGroups:
      return groupProduct(product);
    case IntegerKernel::kLookup:
      return codebookProduct(product);
    case IntegerKernel::kTrellis:
      return withTrellis(*product.weights,
                         [&](auto unpacker) { rowProduct<typename decltype(unpacker)::type>(product); });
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

LOWBIT_END_ISA
