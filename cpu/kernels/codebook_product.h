// Codebooks times INT8 activations.
#pragma once

#include "cpu/kernels/row_product.h"

LOWBIT_BEGIN_ISA

inline void codebookProduct(const PackedProduct& product) {
  withLookup(*product.weights, [&](auto unpacker) { rowProduct<typename decltype(unpacker)::type>(product); });
}

LOWBIT_END_ISA
