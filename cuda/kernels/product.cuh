// What the kernels of a linear layer share.
#pragma once

#include "cuda/kernels/codes.cuh"

namespace lowbit::cuda {

// Float sums are taken over spans of this many chunks, and the spans are then added in order. Every kernel does so,
// which gives a token the same bits in any batch.
constexpr int kSpanChunks = 4;
constexpr int kSpanColumns = kSpanChunks * kChunkColumns;

// Rounded activations, as INT8 or as floats, with zeros up to a whole chunk.
struct Tokens {
  int count = 0;
  int chunks = 0;
  std::int8_t* codes = nullptr;
  float* floats = nullptr;
  float* scales = nullptr;
  float* totals = nullptr;
  // Of the codes of each chunk, and then of the row.
  std::int32_t* sums = nullptr;

  __device__ Index offsetOf(Index token, int chunk) const { return (token * chunks + chunk) * kChunkColumns; }
  __device__ std::int32_t* sumsOf(Index token) const { return sums + token * (chunks + 1); }
};

struct PackedProduct {
  Layer layer;
  Tokens tokens;
  Matrix output;
  const float* bias;
  bool accumulate;

  // The operations of cpu/kernels/results.h, none of them fused.
  __device__ void write(Index token, int row, float sum) const {
    if (layer.rowZeros != nullptr) sum -= layer.rowZeros[row] * tokens.totals[token];
    const float scaled = layer.rowScales == nullptr ? sum : sum * layer.rowScales[row] * tokens.scales[token];
    const float result = scaled + (bias == nullptr ? 0 : bias[row]);
    float& target = rowOf(output, token)[row];
    target = accumulate ? result + target : result;
  }

  // For a row whose sum stayed an integer to its end.
  __device__ void write(Index token, int row, int dot, const GroupGrid& grid) const {
    const unsigned levels = dot - static_cast<unsigned>(grid.offset) * tokens.sumsOf(token)[tokens.chunks];
    write(token, row, grid.scale * static_cast<float>(static_cast<int>(levels * grid.multiplier)));
  }
};

// The most tokens that a fused kernel takes in one pass over the weights.
constexpr int kFusedTokens = 8;

// Whether a whole row accumulates in 32 bits.
inline bool sumsWholeRows(const Layer& layer) {
  return layer.integerKernel == IntegerKernel::kWholeRows || layer.groups == 1;
}

Tokens prepareRows(Gpu& gpu, const LinearOp& op, const Matrix& input);
// Weights go from their codes to the sums in registers.
void fusedProduct(Gpu& gpu, const PackedProduct& product);
void tiledFloatProduct(Gpu& gpu, const PackedProduct& product);
// With `narrow`, weights and tokens must both fit INT4.
void tensorProduct(Gpu& gpu, const PackedProduct& product, bool narrow);

}  // namespace lowbit::cuda
