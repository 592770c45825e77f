// The transforms of lib/core/transform.h. A block takes a vector through every stage, in shared memory where it fits.
// Stages run in rising order, as on the CPU, so the bits are the same.
#include "cuda/kernels/paley.cuh"

namespace lowbit::cuda {
namespace {

// Enough to fill any device, where each needs working memory of its own.
constexpr Index kMostBlocksWithWork = 256;

// `count` is a multiple of `order`.
__device__ void sylvester(float* values, int count, int order) {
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

__device__ void multiplyBy(const float* factors, float* values, int count) {
  for (int i = threadIdx.x; i < count; i += blockDim.x) values[i] *= factors[i];
  __syncthreads();
}

__device__ void rotate(const Transform& transform, bool reverse, float* values, int width) {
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

// Without `work`, the block's vector lies in shared memory.
__global__ void __launch_bounds__(kMostThreads) transformKernel(RowTransform job, float* work, Index workFloats) {
  const unsigned parts = job.parts;
  const int inputs = static_cast<unsigned>(job.input.columns) / parts;
  const int outputs = static_cast<unsigned>(job.output.columns) / parts;
  const int width = max(inputs, outputs);
  const float* scales = job.transform.scales;
  float* values = work == nullptr ? dynamicShared<float>() : work + blockIdx.x * workFloats;
  for (unsigned vector = blockIdx.x; vector < job.input.rows * parts; vector += gridDim.x) {
    const float* from = rowOf(job.input, vector / parts) + vector % parts * inputs;
    float* to = rowOf(job.output, vector / parts) + vector % parts * outputs;
    double total = 0;
    if (job.centered) {
      for (int i = threadIdx.x; i < inputs; i += blockDim.x) total += from[i];
      total = acrossBlock(total, Plus()) / inputs;
    }
    for (int i = threadIdx.x; i < width; i += blockDim.x)
      values[i] = (i < inputs ? from[i] - static_cast<float>(total) : 0) * (job.reverse ? 1 : scales[i]);
    __syncthreads();
    if (job.transform.hadamard) rotate(job.transform, job.reverse, values, width);
    for (int i = threadIdx.x; i < outputs; i += blockDim.x) {
      const float value = job.reverse ? values[i] * scales[i] : values[i];
      to[i] = job.accumulate ? value + to[i] : value;
    }
  }
}

}  // namespace

void transformRows(Gpu& gpu, const RowTransform& job) {
  const Index width = greater(job.input.columns, job.output.columns) / job.parts;
  const Index floats =
      width + (job.transform.paley.matrix != nullptr ? job.transform.order : job.transform.scratchFloats());
  Shape shape = blockForEach(job.input.rows * job.parts, width);
  require(shape.blocks <= INT_MAX, "a job that fits one grid");
  float* work = nullptr;
  if (floats * sizeof(float) <= kMostSharedBytes) {
    shape.sharedBytes = floats * sizeof(float);
  } else {
    shape.blocks = lesser(shape.blocks, kMostBlocksWithWork);
    work = gpu.transformWork.reserve<float>(shape.blocks * floats);
  }
  launch(gpu, transformKernel, shape, job, work, floats);
}

}  // namespace lowbit::cuda
