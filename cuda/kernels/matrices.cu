// Sums and moves of matrices, with the CPU's bits.
#include "cuda/kernels/common.cuh"

namespace lowbit::cuda {
namespace {

__global__ void combineKernel(float a, Matrix x, float b, Matrix y, Matrix output) {
  forOwnElement(output, [&](Index row, int column) {
    const float first = x.data == nullptr ? 0 : a * rowOf(x, row)[column];
    rowOf(output, row)[column] = y.data == nullptr ? first : first + b * rowOf(y, row)[column];
  });
}

__global__ void gatherKernel(Matrix input, const std::int32_t* rows, const std::int32_t* columns, Matrix output) {
  forOwnElement(output, [&](Index row, int column) {
    rowOf(output, row)[column] =
        rowOf(input, rows == nullptr ? row : rows[row])[columns == nullptr ? column : columns[column]];
  });
}

// A thread takes a column from the top down, so no row is overwritten before it has moved.
__global__ void keepRowsKernel(Matrix values, const std::int32_t* rows, int count) {
  const Index column = threadIndex();
  for (int row = 0; row < count && column < values.columns; row++)
    rowOf(values, row)[column] = rowOf(values, rows[row])[column];
}

// A square of 32 goes through shared memory, so that both sides move whole lines. In place, a block under the diagonal
// takes the square across it too.
__global__ void transposeKernel(Matrix input, Matrix output, bool upperOnly, unsigned across) {
  __shared__ float squares[2][kWarp][kWarp + 1];
  const Index corner[] = {Index{blockIdx.x / across} * kWarp, Index{blockIdx.x % across} * kWarp};
  const bool isInPlace = input.data == output.data && input.rows == input.columns;
  if (isInPlace && corner[1] > corner[0]) return;
  const auto forSquares = [&](auto body) {
    for (int i = warpIndex(); i < kWarp; i += warpCount()) {
      body(squares[0], corner[0], corner[1], i);
      if (isInPlace && !upperOnly && corner[1] < corner[0]) body(squares[1], corner[1], corner[0], i);
    }
  };
  forSquares([&](auto& square, Index top, Index left, int i) {
    if (top + i < input.rows && left + laneIndex() < input.columns)
      square[i][laneIndex()] = rowOf(input, top + i)[left + laneIndex()];
  });
  __syncthreads();
  forSquares([&](auto& square, Index top, Index left, int i) {
    const Index column = top + laneIndex();
    if (left + i < output.rows && column < output.columns && (!upperOnly || column > left + i))
      rowOf(output, left + i)[column] = square[laneIndex()][i];
  });
}

}  // namespace

void combine(float a, const Matrix& x, float b, const Matrix& y, const Matrix& output) {
  launch(combineKernel, piecesOf(output), a, x, b, y, output);
}

void gather(const Matrix& input, const std::int32_t* rows, const std::int32_t* columns, const Matrix& output) {
  launch(gatherKernel, piecesOf(output), input, rows, columns, output);
}

void keepRows(const Matrix& values, const std::int32_t* rows, Index count) {
  launch(keepRowsKernel, threadForEach(values.columns), values, rows, count);
}

void transpose(const Matrix& input, const Matrix& output, bool upperOnly) {
  const Index across = ceilDiv(input.columns, kWarp);
  launch(transposeKernel, {ceilDiv(input.rows, kWarp) * across}, input, output, upperOnly, across);
}

}  // namespace lowbit::cuda
