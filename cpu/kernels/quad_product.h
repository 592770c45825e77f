// The integer product of the instruction sets whose dotQuads is their best.
#pragma once

#include "cpu/kernels/codebook_product.h"
#include "cpu/kernels/group_product.h"
#include "cpu/kernels/quad_groups.h"
#include "cpu/kernels/quad_probe.h"
// It needs addGroup.
#include "cpu/kernels/block_product.h"

LOWBIT_BEGIN_ISA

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
    case IntegerKernel::kBlocks:
      return blockProduct(product);
  }
}

LOWBIT_END_ISA
