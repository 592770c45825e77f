// Norms and activation functions, for their own kernels and for the one that prepares a product's input.
#pragma once

#include "cuda/kernels/common.cuh"

namespace lowbit::cuda {

// By a whole block.
__device__ inline void normalizeRun(const Normalization& job, Index row, int run) {
  const NormOp& op = job.op;
  const int size = op.size;
  const float* from = rowOf(job.input, row) + run * size;
  float* to = rowOf(job.output, row) + run * size;
  float mean = 0;
  if (op.centered) {
    for (int i = threadIdx.x; i < size; i += blockDim.x) mean += from[i];
    mean = acrossBlock(mean, Plus()) / size;
  }
  float squares = 0;
  for (int i = threadIdx.x; i < size; i += blockDim.x) squares = fmaf(from[i] - mean, from[i] - mean, squares);
  const float scale = 1 / sqrtf(acrossBlock(squares, Plus()) / size + op.epsilon);
  for (int i = threadIdx.x; i < size; i += blockDim.x) {
    const float scaled = (from[i] - mean) * scale * (op.weight == nullptr ? 1 : op.weight[i]);
    to[i] = op.bias == nullptr ? scaled : scaled + op.bias[i];
  }
}

__device__ inline float activated(Activation function, float x) {
  if (function == Activation::kRelu) return x < 0 ? 0 : x;
  if (function == Activation::kSigmoid) return 1 / (1 + expf(-x));
  if (function == Activation::kGelu) return 0.5F * x * erfcf(-0.70710678F * x);
  if (function == Activation::kTanh) {
    // Near 0 the quotient would lose its digits to cancellation, so the series takes over.
    const float square = x * x;
    if (fabsf(x) < 0.2F) return x + x * square * (-1.0F / 3 + square * (2.0F / 15 - square * (17.0F / 315)));
    return 1 - 2 / (1 + expf(2 * x));
  }
  // (1 + tanh(u)) / 2 = 1 / (1 + exp(-2u)), with u = sqrt(2 / pi) * (x + 0.044715 x^3).
  return x / (1 + expf(function == Activation::kSilu ? -x : -1.59576912F * x * fmaf(x * x, 0.044715F, 1)));
}

// These comparisons let NaN through.
__device__ inline float clampedGate(const ClampedGate& gate, float given, float factor) {
  const float x = given > gate.limit ? gate.limit : given;
  const float y = fabsf(factor) > gate.limit ? copysignf(gate.limit, factor) : factor;
  return x / (1 + expf(-gate.slope * x)) * (y + 1);
}

__device__ inline void activateValue(const Gating& job, Index row, int column) {
  const float x = rowOf(job.input, row)[column];
  const float factor = job.factor.data == nullptr ? 1 : rowOf(job.factor, row)[column];
  rowOf(job.output, row)[column] =
      job.clamped.limit > 0 ? clampedGate(job.clamped, x, factor) : activated(job.function, x) * factor;
}

}  // namespace lowbit::cuda
