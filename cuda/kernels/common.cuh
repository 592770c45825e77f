// Launching, and sums across threads. Every reduction has a fixed order, so a result never depends on the batch.
#pragma once

#include <climits>
#include <cmath>
#include <set>
#include <utility>

#include "cuda/kernels.h"
#include "cuda/kernels/ptx.cuh"
#include "lib/core/failure.h"

namespace lowbit::cuda {

constexpr int kWarp = 32;
constexpr unsigned kAllLanes = 0xffffffffU;
constexpr int kBlockThreads = 256;
constexpr int kMostThreads = 512;
constexpr float kInfinity = __builtin_huge_valf();
// A kernel has to ask for more than 48 KiB, and its static variables count too.
constexpr Index kSharedBytesUnasked = 47 << 10;
// What every listed architecture can give a block, less room for those.
constexpr int kMostSharedBytes = 98 << 10;
// An H100's. Work is cut by this and not by the device's own number, so that every GPU gives the same bits.
constexpr Index kMultiprocessors = 132;

struct Shape {
  Index blocks;
  Index threads = kBlockThreads;
  Index sharedBytes = 0;
};

template <class Argument>
void addArgument(Launch& launch, Argument argument) {
  // GCC 12 clears the wrong bytes around an array of padded structs, so an argument that has one does this itself.
  if constexpr (requires { argument.clearPadding(); }) {
    argument.clearPadding();
  } else {
    __builtin_clear_padding(&argument);
  }
  const auto* bytes = reinterpret_cast<const std::uint8_t*>(&argument);
  launch.offsets.push_back(launch.arguments.size());
  launch.arguments.insert(launch.arguments.end(), bytes, bytes + sizeof(argument));
}

template <class... Parameters, class... Given>
void launch(void (*kernel)(Parameters...), Shape shape, const Given&... given) {
  if (shape.blocks == 0) return;
  require(shape.blocks <= INT_MAX, "a job that fits one grid");
  Launch queued{reinterpret_cast<const void*>(kernel), static_cast<unsigned>(shape.blocks),
                static_cast<unsigned>(shape.threads), static_cast<unsigned>(shape.sharedBytes)};
  thread_local std::set<const void*> widened;
  // Always the same amount, since other engines launch the same kernel.
  if (shape.sharedBytes > kSharedBytesUnasked && widened.insert(queued.kernel).second)
    check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, kMostSharedBytes),
          "asking for shared memory");
  (addArgument<Parameters>(queued, static_cast<Parameters>(given)), ...);
  queueLaunch(std::move(queued));
}

inline Shape threadForEach(Index count) {
  return {ceilDiv(count, kBlockThreads), lesser(roundUp(count, kWarp), kBlockThreads)};
}

inline Shape blockForEach(Index rows, Index width) {
  return {rows, lesser(roundUp(ceilDiv(width, 4), kWarp), kMostThreads)};
}

// Long rows are cut into pieces, since a step of one token would otherwise use one multiprocessor.
inline Shape piecesOf(const Matrix& matrix) {
  const Shape row = threadForEach(matrix.columns);
  return {matrix.rows * row.blocks, row.threads};
}

template <class Body>
__device__ void forOwnElement(const Matrix& matrix, Body body) {
  const unsigned pieces = (static_cast<unsigned>(matrix.columns) + kBlockThreads - 1) / kBlockThreads;
  const unsigned column = blockIdx.x % pieces * kBlockThreads + threadIdx.x;
  if (column < matrix.columns) body(blockIdx.x / pieces, column);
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

// Of each kLanes neighbours, who all get the result.
template <int kLanes, class Number, class Join>
__device__ Number acrossLanes(Number value, Join join) {
#pragma unroll
  for (int distance = kLanes / 2; distance > 0; distance /= 2)
    value = join(value, __shfl_xor_sync(kAllLanes, value, distance));
  return value;
}

template <class Number, class Join>
__device__ Number acrossWarp(Number value, Join join) {
  return acrossLanes<kWarp>(value, join);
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

// True for the last of `count` warps to come here, which then sees what all have written if it reads past the L1 cache.
// The ticket wraps back to zero.
__device__ inline bool isLastWarp(unsigned* ticket, unsigned count) {
  __threadfence();
  __syncwarp();
  const unsigned drawn = __shfl_sync(kAllLanes, laneIndex() == 0 ? atomicInc(ticket, count - 1) : 0, 0);
  __threadfence();
  __syncwarp();
  return drawn == count - 1;
}

__device__ inline bool isLastBlock(unsigned* ticket, unsigned count) {
  __threadfence();
  __syncthreads();
  return acrossBlock(warpIndex() == 0 && isLastWarp(ticket, count) ? 1 : 0, Larger()) != 0;
}

}  // namespace lowbit::cuda
