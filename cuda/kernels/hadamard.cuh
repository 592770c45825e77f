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

// kStages stages in one pass over memory, starting at `distance`.
template <int kStages>
__device__ void stagesInRegisters(float* values, int count, int distance) {
  constexpr int kRadix = 1 << kStages;
  for (int set = threadIdx.x; set < count / kRadix; set += blockDim.x) {
    const int within = set & (distance - 1);
    float* first = values + (set - within) * kRadix + within;
    float held[kRadix];
#pragma unroll
    for (int i = 0; i < kRadix; i++) held[i] = first[i * distance];
#pragma unroll
    for (int i = 0; i < kStages * kRadix; i++) {
      const int low = i % kRadix;
      const int high = low | 1 << i / kRadix;
      if (high == low) continue;
      const float sum = held[low] + held[high];
      held[high] = held[low] - held[high];
      held[low] = sum;
    }
#pragma unroll
    for (int i = 0; i < kRadix; i++) first[i * distance] = held[i];
  }
  __syncthreads();
}

// `count` is a multiple of `order`.
__device__ inline void sylvester(float* values, int count, int order) {
  for (int i = threadIdx.x; i < count + laneIndex(); i += blockDim.x) {
    float value = i < count ? values[i] : 0;
#pragma unroll
    for (int distance = 1; distance < kWarp; distance *= 2) {
      const float other = __shfl_xor_sync(kAllLanes, value, distance);
      if (distance < order) value = fmaf((laneIndex() & distance) == 0 ? 1 : -1, value, other);
    }
    if (i < count) values[i] = value;
  }
  __syncthreads();
  int distance = kWarp;
  for (; 8 * distance <= order; distance *= 8) stagesInRegisters<3>(values, count, distance);
  if (4 * distance == order) stagesInRegisters<2>(values, count, distance);
  if (2 * distance == order) stagesInRegisters<1>(values, count, distance);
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
