// Whole rows as plain bytes, for the instruction sets that multiply small matrices.
#pragma once

#include "cpu/kernels/row_product.h"

LOWBIT_BEGIN_ISA

struct UnpackedRows {
  // Null for weights that are neither dual-grained nor a trellis.
  void (*unpack)(const Weights&, Index, Words*) = nullptr;
  // The byte of the level 0.
  std::uint32_t zero = 0;
};

inline UnpackedRows unpackedRowsOf(const Weights& weights) {
  UnpackedRows rows;
  if (weights.format.integerKernel == IntegerKernel::kWholeRows)
    withBits(weights.bits, [&](auto bits) { rows = {unpackRows<Widener<decltype(bits)::value>>, 128}; });
  if (weights.format.hasTrellis())
    withTrellis(weights, [&](auto unpacker) { rows = {unpackRows<typename decltype(unpacker)::type>, kTrellisZero}; });
  return rows;
}

LOWBIT_END_ISA
