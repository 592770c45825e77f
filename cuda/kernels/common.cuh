// Launching, and sums across threads. Every reduction has a fixed order, so a result never depends on the batch.
#pragma once

#include <climits>
#include <cmath>
#include <utility>

#include "cuda/kernels.h"

namespace lowbit::cuda {

constexpr int kWarp = 32;
constexpr unsigned kAllLanes = 0xffffffffU;
constexpr int kBlockThreads = 256;
constexpr int kMostThreads = 512;
constexpr float kInfinity = __builtin_huge_valf();
// A kernel has to ask for more than 48 KiB, and its static variables count too.
constexpr Index kSharedBytesUnasked = 47 << 10;
// What every listed architecture can give a block.
constexpr int kMostSharedBytes = 96 << 10;

struct Shape {
  Index blocks;
  Index threads = kBlockThreads;
  Index sharedBytes = 0;
};

template <class... Parameters, class... Given>
void launch(Gpu& gpu, void (*kernel)(Parameters...), Shape shape, const Given&... given) {
  if (shape.blocks == 0) return;
  require(shape.blocks <= INT_MAX, "a job that fits one grid");
  if (shape.sharedBytes > kSharedBytesUnasked) {
    // Always the same amount, since other engines launch the same kernel.
    check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, kMostSharedBytes),
          "asking for shared memory");
  }
  kernel<<<shape.blocks, shape.threads, shape.sharedBytes, gpu.stream()>>>(static_cast<Parameters>(given)...);
  check(cudaGetLastError(), "launching a kernel");
}

inline Shape threadForEach(Index count) {
  return {ceilDiv(count, kBlockThreads), lesser(roundUp(count, kWarp), kBlockThreads)};
}

inline Shape blockForEach(Index rows, Index width) {
  return {rows, lesser(roundUp(ceilDiv(width, 4), kWarp), kMostThreads)};
}

__device__ inline int laneIndex() { return threadIdx.x % kWarp; }
__device__ inline int warpIndex() { return threadIdx.x / kWarp; }
__device__ inline int warpCount() { return blockDim.x / kWarp; }
__device__ inline Index threadIndex() { return Index{blockIdx.x} * blockDim.x + threadIdx.x; }
__device__ inline float* rowOf(const Matrix& matrix, Index row) { return matrix.data + row * matrix.stride; }

template <class Element>
__device__ Element* dynamicShared() {
  extern __shared__ uint4 sharedWords[];
  return reinterpret_cast<Element*>(sharedWords);
}

struct Plus {
  template <class Number>
  __device__ Number operator()(Number a, Number b) const {
    return a + b;
  }
};

struct Larger {
  template <class Number>
  __device__ Number operator()(Number a, Number b) const {
    return max(a, b);
  }
};

// Every lane gets the result.
template <class Number, class Join>
__device__ Number acrossWarp(Number value, Join join) {
#pragma unroll
  for (int distance = kWarp / 2; distance > 0; distance /= 2)
    value = join(value, __shfl_xor_sync(kAllLanes, value, distance));
  return value;
}

// Every thread gets the result. It is a barrier too.
template <class Number, class Join>
__device__ Number acrossBlock(Number value, Join join) {
  __shared__ Number ofWarps[kMostThreads / kWarp];
  value = acrossWarp(value, join);
  __syncthreads();
  if (laneIndex() == 0) ofWarps[warpIndex()] = value;
  __syncthreads();
  value = ofWarps[0];
  for (int warp = 1; warp < warpCount(); warp++) value = join(value, ofWarps[warp]);
  return value;
}

}  // namespace lowbit::cuda
