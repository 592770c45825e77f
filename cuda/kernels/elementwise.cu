// Norms, activation functions and copies. A block takes a row.
#include "cuda/kernels/common.cuh"

namespace lowbit::cuda {
namespace {

__global__ void normalizeKernel(NormOp op, Matrix input, Matrix output) {
  const int size = op.size;
  const unsigned runs = static_cast<unsigned>(input.columns) / size;
  const float* from = rowOf(input, blockIdx.x / runs) + blockIdx.x % runs * size;
  float* to = rowOf(output, blockIdx.x / runs) + blockIdx.x % runs * size;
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

__device__ float activated(Activation function, float x) {
  if (function == Activation::kRelu) return x < 0 ? 0 : x;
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

// Long rows are cut into pieces, since a step of one token would otherwise use one multiprocessor.
Shape piecesOf(const Matrix& matrix) {
  const Shape row = threadForEach(matrix.columns);
  return {matrix.rows * row.blocks, row.threads};
}

template <class Body>
__device__ void forOwnElement(const Matrix& matrix, Body body) {
  const unsigned pieces = (static_cast<unsigned>(matrix.columns) + kBlockThreads - 1) / kBlockThreads;
  const unsigned column = blockIdx.x % pieces * kBlockThreads + threadIdx.x;
  if (column < matrix.columns) body(blockIdx.x / pieces, column);
}

__global__ void activateKernel(Activation function, Matrix input, Matrix factor, Matrix output) {
  forOwnElement(output, [&](Index row, Index column) {
    const float result = activated(function, rowOf(input, row)[column]);
    rowOf(output, row)[column] = factor.data == nullptr ? result : result * rowOf(factor, row)[column];
  });
}

__global__ void copyKernel(Matrix input, const std::int32_t* columns, Matrix output, bool accumulate, float factor) {
  forOwnElement(output, [&](Index row, Index column) {
    const float value = factor * rowOf(input, row)[columns == nullptr ? column : columns[column]];
    float& target = rowOf(output, row)[column];
    target = accumulate ? value + target : value;
  });
}

// A thread takes a column from the top down, so no row is overwritten before it has moved.
__global__ void keepRowsKernel(Matrix values, const std::int32_t* rows, int count) {
  const Index column = threadIndex();
  for (int row = 0; row < count && column < values.columns; row++)
    rowOf(values, row)[column] = rowOf(values, rows[row])[column];
}

}  // namespace

void normalize(Gpu& gpu, const NormOp& op, const Matrix& input, const Matrix& output) {
  launch(gpu, normalizeKernel, blockForEach(input.rows * (input.columns / op.size), op.size), op, input, output);
}

void activate(Gpu& gpu, Activation function, const Matrix& input, const Matrix& factor, const Matrix& output) {
  launch(gpu, activateKernel, piecesOf(output), function, input, factor, output);
}

void copyRows(Gpu& gpu, const Matrix& input, const Matrix& output, bool accumulate, float factor) {
  launch(gpu, copyKernel, piecesOf(output), input, nullptr, output, accumulate, factor);
}

void gatherColumns(Gpu& gpu, const Matrix& input, const std::int32_t* columns, const Matrix& output) {
  launch(gpu, copyKernel, piecesOf(output), input, columns, output, false, 1.0F);
}

void keepRows(Gpu& gpu, const Matrix& values, const std::int32_t* rows, Index count) {
  launch(gpu, keepRowsKernel, threadForEach(values.columns), values, rows, count);
}

}  // namespace lowbit::cuda
