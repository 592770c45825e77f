// From the sums of a packed product to its output. Nothing here is fused, so every instruction set gives the
// same bits for the same sums.
#pragma once

#include "cpu/kernels/codes.h"

LOWBIT_BEGIN_ISA

// What writing a tile will touch, so that the tile does not end by waiting for memory.
LOWBIT_INLINE void prefetchResults(const PackedProduct& product, Index firstToken, int tokens, Index row, int vectors) {
  for (Index first = row; first < row + Index{vectors} * kLanes; first += kCacheLine / 4) {
    __builtin_prefetch(product.weights->rowScales() + first);
    if (product.bias != nullptr) __builtin_prefetch(product.bias + first);
    for (Index token = firstToken; token < firstToken + tokens; token++)
      __builtin_prefetch(product.output.row(token) + first, 1);
  }
}

// sumOfLevels(t, v) is the tile's sum for its token t and its vector v of rows.
template <class Sum>
LOWBIT_INLINE void writeTile(const PackedProduct& product, Index firstToken, Index tokens, Index row, int vectors,
                             Sum sumOfLevels) {
  const Weights& weights = *product.weights;
  const float* rowScales = weights.rowScales() + row;
  const float* rowZeros = weights.shifted ? weights.rowZeros() + row : nullptr;
  const float* tokenScales = product.input->scales + firstToken;
  const float* tokenTotals = product.input->totals + firstToken;
  const Matrix output = product.output.rowRange(firstToken, tokens);
  const bool accumulate = product.accumulate;
  for (Index v = 0; v < vectors && row + v * kLanes < output.columns; v++) {
    const Index first = row + v * kLanes;
    const Floats scales = load(rowScales + v * kLanes);
    const Floats bias = product.bias == nullptr ? Floats{} : load(product.bias + first, output.columns - first);
    const auto writeVector = [&](Index lanes) LOWBIT_LAMBDA {
      for (Index t = 0; t < tokens; t++) {
        Floats sums = sumOfLevels(t, v);
        if (rowZeros != nullptr) sums -= load(rowZeros + v * kLanes) * tokenTotals[t];
        const Floats result = sums * scales * tokenScales[t] + bias;
        float* to = output.row(t) + first;
        store(to, accumulate ? result + load(to, lanes) : result, lanes);
      }
    };
    // Whole vectors get a loop without calls, which would spill its registers.
    if (first + kLanes <= output.columns) {
      writeVector(kLanes);
    } else {
      writeVector(output.columns - first);
    }
  }
}

[[gnu::noinline]] inline void writeFloatTile(const PackedProduct& product, Index firstToken, Index tokens, Index row,
                                             int vectors, const Floats* sums) {
  writeTile(product, firstToken, tokens, row, vectors, [&](Index t, Index v) { return sums[t * vectors + v]; });
}

// Each sum is too large by `offset` times its token's total of activations.
[[gnu::noinline]] inline void writeIntegerTile(const PackedProduct& product, Index firstToken, Index tokens, Index row,
                                               int vectors, const Words* sums, std::uint32_t offset) {
  const Index stride = product.input->groups + 1;
  const std::int32_t* totals = product.input->sumsOf(firstToken) + stride - 1;
  writeTile(product, firstToken, tokens, row, vectors, [&](Index t, Index v) {
    return toFloats(sums[t * vectors + v] - offset * static_cast<std::uint32_t>(totals[t * stride]));
  });
}

LOWBIT_END_ISA
