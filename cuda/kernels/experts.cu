// Routing, and the sum of the experts' outputs.
#include "cuda/kernels/common.cuh"

namespace lowbit::cuda {
namespace {

// A warp takes a token. An expert is chosen if fewer than `chosen` come before it.
__global__ void routeKernel(RouteOp op, Matrix logits, Matrix weights) {
  float* powers = dynamicShared<float>();
  const int experts = logits.columns;
  const float* given = rowOf(logits, blockIdx.x);
  float* to = rowOf(weights, blockIdx.x);
  float largest = -kInfinity;
  for (int i = laneIndex(); i < experts; i += kWarp) largest = fmaxf(largest, given[i]);
  largest = acrossWarp(largest, Larger());
  float all = 0;
  for (int i = laneIndex(); i < experts; i += kWarp) all += powers[i] = expf(given[i] - largest);
  all = acrossWarp(all, Plus());
  __syncwarp();
  float ofChosen = 0;
  for (int i = laneIndex(); i < experts; i += kWarp) {
    int before = 0;
    for (int other = 0; other < experts; other++)
      before += powers[other] > powers[i] || (powers[other] == powers[i] && other < i);
    ofChosen += to[i] = before < op.chosen ? powers[i] : 0;
  }
  ofChosen = acrossWarp(ofChosen, Plus());
  // A logit that is not a number must reach the output, and not be left out.
  for (int i = laneIndex(); i < experts; i += kWarp)
    to[i] = all > 0 ? to[i] / (op.normalized ? ofChosen : all) * (op.scales == nullptr ? 1 : op.scales[i]) : all;
}

__global__ void sumExpertsKernel(Matrix all, const std::int32_t* rows, Matrix weights, Matrix output) {
  forOwnElement(output, [&](Index token, int column) {
    float sum = 0;
    for (int expert = 0; expert < weights.columns; expert++) {
      const int row = rows[token * weights.columns + expert];
      if (row >= 0) sum += rowOf(weights, token)[expert] * rowOf(all, row)[column];
    }
    rowOf(output, token)[column] = sum;
  });
}

}  // namespace

void route(const RouteOp& op, const Matrix& logits, const Matrix& weights) {
  launch(routeKernel, {logits.rows, kWarp, 4 * logits.columns}, op, logits, weights);
}

void sumExperts(const Matrix& all, const std::int32_t* rows, const Matrix& weights, const Matrix& output) {
  launch(sumExpertsKernel, piecesOf(output), all, rows, weights, output);
}

}  // namespace lowbit::cuda
