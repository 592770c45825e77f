#include "cuda/kernels/hadamard.cuh"

namespace lowbit::cuda {
namespace {

__global__ void __launch_bounds__(kMostThreads) transformKernel(RowTransform job, RowMemory memory) {
  const unsigned parts = job.parts;
  const int inputs = static_cast<unsigned>(job.input.columns) / parts;
  const int outputs = static_cast<unsigned>(job.output.columns) / parts;
  const int width = max(inputs, outputs);
  const float* scales = job.transform.scales;
  float* values = memory.ofBlock();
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
  require(job.input.rows * job.parts <= INT_MAX, "a job that fits one grid");
  const auto [shape, memory] = blocksForRows(gpu, job.input.rows * job.parts, width, job.transform);
  launch(transformKernel, shape, job, memory);
}

}  // namespace lowbit::cuda
