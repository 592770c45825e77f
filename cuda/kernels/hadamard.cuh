// The transforms of lib/core/transform.h. A block takes a vector through every stage, in shared memory where it fits.
// Stages run in rising order, as on the CPU, so the bits are the same.
#pragma once

#include "cuda/kernels/paley.cuh"

namespace lowbit::cuda {

// Room for a vector and its transform's scratch. Without `work`, that is the block's shared memory.
struct RowMemory {
  float* work;
  Index floats;

  __device__ float* ofBlock() const { return work == nullptr ? dynamicShared<float>() : work + blockIdx.x * floats; }
};

// There may be fewer blocks than vectors.
inline std::pair<Shape, RowMemory> blocksForRows(Gpu& gpu, Index vectors, Index width, const Transform& transform) {
  const Index floats = width + (transform.paley.matrix != nullptr ? transform.order : transform.scratchFloats());
  Shape shape = blockForEach(vectors, width);
  if (4 * floats <= kMostSharedBytes) return {{shape.blocks, shape.threads, 4 * floats}, {}};
  shape.blocks = lesser(shape.blocks, 2 * kMultiprocessors);
  return {shape, {gpu.transformWork.reserve<float>(shape.blocks * floats), floats}};
}

// `count` is a multiple of `order`.
__device__ inline void sylvester(float* values, int count, int order) {
  for (int first = warpIndex() * kWarp; first < count; first += blockDim.x) {
    const int i = first + laneIndex();
    float value = i < count ? values[i] : 0;
    for (int distance = 1; distance < min(order, kWarp); distance *= 2) {
      const float other = __shfl_xor_sync(kAllLanes, value, distance);
      value = (i & distance) == 0 ? value + other : other - value;
    }
    if (i < count) values[i] = value;
  }
  __syncthreads();
  for (int distance = kWarp; distance < order; distance *= 2) {
    for (int pair = threadIdx.x; pair < count / 2; pair += blockDim.x) {
      float* ends = values + lowEnd(pair, distance);
      const float sum = ends[0] + ends[distance];
      ends[distance] = ends[0] - ends[distance];
      ends[0] = sum;
    }
    __syncthreads();
  }
}

__device__ inline void multiplyBy(const float* factors, float* values, int count) {
  for (int i = threadIdx.x; i < count; i += blockDim.x) values[i] *= factors[i];
  __syncthreads();
}

__device__ inline void rotate(const Transform& transform, bool reverse, float* values, int width) {
  if (transform.order == 0) {
    const int order = 1 << (31 - __clz(width));
    float* last = values + width - order;
    if (!reverse) sylvester(values, order, order);
    if (transform.secondSigns != nullptr) {
      if (!reverse) multiplyBy(transform.secondSigns, last, order);
      sylvester(last, order, order);
      if (reverse) multiplyBy(transform.secondSigns, last, order);
    }
    if (reverse) sylvester(values, order, order);
    return;
  }
  const int columns = static_cast<int>(transform.order) / static_cast<int>(transform.paley.order);
  if (!reverse) sylvester(values, width, columns);
  for (int first = 0; first < width && transform.paley.order > 1; first += transform.order) {
    if (transform.paley.matrix != nullptr) {
      paleyByMatrix(transform.paley, reverse, values + first, columns, values + width);
    } else {
      paleyByConvolution(transform.paley, reverse, values + first, columns, values + width);
    }
  }
  if (reverse) sylvester(values, width, columns);
}

}  // namespace lowbit::cuda
