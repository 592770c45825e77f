// The small steps of Cholesky's factorisation and of the error-feedback sweep, with the CPU's arithmetic.
#include "cuda/kernels/common.cuh"

namespace lowbit::cuda {
namespace {

// One block works from the last row up, on a copy in doubles.
__global__ void factorKernel(Matrix block, double* rest, unsigned* isIndefinite) {
  const int size = block.rows;
  for (int at = threadIdx.x; at < size * size; at += blockDim.x)
    rest[at] = at % size <= at / size ? rowOf(block, at / size)[at % size] : 0;
  for (int last = size - 1; last >= 0; last--) {
    __syncthreads();
    double* pivotRow = rest + last * size;
    const double square = pivotRow[last];
    // As integers, the positive finite doubles lie between 0 and infinity.
    const long long bits = __double_as_longlong(square);
    if (bits <= 0 || bits >= 0x7ff0LL << 48) return void(*isIndefinite = 1);
    __syncthreads();
    for (int column = threadIdx.x; column < size; column += blockDim.x)
      rowOf(block, last)[column] = pivotRow[column] /= sqrt(square);
    __syncthreads();
    for (int row = warpIndex(); row < last; row += warpCount()) {
      for (int column = laneIndex(); column <= row; column += kWarp)
        rest[row * size + column] -= pivotRow[row] * pivotRow[column];
    }
  }
}

// A thread takes a column, and keeps what it has solved in shared memory.
__global__ void solveKernel(Matrix lower, bool transposed, Matrix values) {
  const Index column = threadIndex();
  if (column >= values.columns) return;
  float* solved = dynamicShared<float>() + threadIdx.x;
  const int size = lower.rows;
  const Index stride = transposed ? lower.stride : 1;
  for (int turn = 0; turn < size; turn++) {
    const int row = transposed ? size - 1 - turn : turn;
    const float* coefficients = transposed ? lower.data + row : rowOf(lower, row);
    float rest = rowOf(values, row)[column];
    for (int known = transposed ? row + 1 : 0; known < (transposed ? size : row); known++)
      rest = fmaf(-coefficients[known * stride], solved[known * kWarp], rest);
    rowOf(values, row)[column] = solved[row * kWarp] = rest / rowOf(lower, row)[row];
  }
}

}  // namespace

bool factorBlock(Gpu& gpu, const Matrix& block) {
  launch(factorKernel, {1, blockForEach(1, 16 * block.rows).threads}, block,
         gpu.work.reserve<double>(block.rows * block.rows), gpu.clearFlags());
  return gpu.awaitFlags() == 0;
}

void solveTriangular(const Matrix& lower, bool transposed, const Matrix& values) {
  launch(solveKernel, {ceilDiv(values.columns, kWarp), kWarp, 4 * kWarp * lower.rows}, lower, transposed, values);
}

}  // namespace lowbit::cuda
