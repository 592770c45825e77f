#include "cuda/kernels/elementwise.cuh"

namespace lowbit::cuda {
namespace {

__global__ void normalizeKernel(Normalization job, unsigned runs) {
  normalizeRun(job, blockIdx.x / runs, blockIdx.x % runs);
}

__global__ void activateKernel(Gating job) {
  forOwnElement(job.output, [&](Index row, int column) { activateValue(job, row, column); });
}

}  // namespace

void normalize(const Normalization& job) {
  const Index runs = job.input.columns / job.op.size;
  launch(normalizeKernel, blockForEach(job.input.rows * runs, job.op.size), job, runs);
}

void activate(const Gating& job) { launch(activateKernel, piecesOf(job.output), job); }

}  // namespace lowbit::cuda
