// Rounding with feedback, by the operations of cpu/kernels/levels.h and grid.h. A thread takes an output channel.
#include "cuda/kernels/rounding.cuh"

namespace lowbit::cuda {
namespace {

struct Rounded {
  float code;
  float value;
};

class GroupLevels {
 public:
  __device__ GroupLevels(const Grid& grid, int group, Index column)
      : grid_(grid),
        scale_(rowOf(grid.scales, group)[column]),
        zero_(rowOf(grid.zeros, group)[column]),
        top_((1 << grid.bits) - 1),
        lowest_(-zero_),
        highest_(top_ - zero_) {
    if (grid.rowScales != nullptr) {
      const float multiplier = clamp(rintf(scale_ / grid.rowScales[column]), 1, 128);
      bound(-128 / multiplier, 127 / multiplier);
    }
    if (grid.ceiling > 0) bound(-1.03F * grid.ceiling / scale_, 1.03F * grid.ceiling / scale_);
  }

  __device__ Rounded nearest(float value) const {
    const float unrounded = value / scale_;
    if (grid_.kind == GridKind::kUniform) {
      const float n = rintf(clamp(unrounded, lowest_, highest_));
      return {n + zero_, n * scale_};
    }
    if (grid_.kind == GridKind::kDualPrecision) {
      const float below = fmaxf(rintf(clamp(unrounded, lowest_, highest_) - 0.5F), lowest_);
      const float above = fminf(below + 1, highest_);
      const float low = nearestE4m3(below * scale_);
      const float high = nearestE4m3(above * scale_);
      return high - value < value - low ? Rounded{above + zero_, high} : Rounded{below + zero_, low};
    }
    const Rounded level = nearestLevel(unrounded + zero_);
    return {level.code, (level.value - zero_) * scale_};
  }

 private:
  __device__ void bound(float below, float above) {
    lowest_ = fmaxf(lowest_, truncf(below));
    highest_ = fminf(highest_, truncf(above));
  }

  __device__ Rounded nearestLevel(float wanted) const {
    if (grid_.kind == GridKind::kBlock) {
      const float code = rintf(clamp(wanted, 0, top_));
      return {code, code};
    }
    if (grid_.kind == GridKind::kMinifloat) {
      const float level = nearestOn(grid_.floats, wanted);
      return {static_cast<float>(codeOfLevel(grid_.bits, grid_.floats.mantissaBits, level)), level};
    }
    Rounded found{0, grid_.table[0]};
    for (int next = 1; next <= top_; next++) {
      // A tie goes to the even code.
      const float between = grid_.table[next - 1] + grid_.table[next];
      if (next % 2 == 0 ? 2 * wanted >= between : 2 * wanted > between) found = {found.code + 1, grid_.table[next]};
    }
    return found;
  }

  const Grid& grid_;
  float scale_, zero_, top_, lowest_, highest_;
};

__global__ void roundToGridKernel(const __grid_constant__ GridRounding job) {
  const Index column = threadIndex();
  if (column >= job.weights.columns) return;
  float* errors = dynamicShared<float>() + threadIdx.x;
  for (int k = 0; k < job.weights.rows; k++) {
    const float weight = rowOf(job.weights, k)[column];
    const float* factor = rowOf(job.factor, k);
    float earlier = 0;
    for (int j = 0; j < k; j++) earlier = fmaf(factor[j], errors[j * kWarp], earlier);
    const Rounded rounded = GroupLevels(job.grid, job.groups[k], column).nearest(weight + earlier * (1 / factor[k]));
    errors[k * kWarp] = weight - rounded.value;
    if (job.codes.data != nullptr) rowOf(job.codes, k)[column] = rounded.code;
    if (job.rounded.data != nullptr) rowOf(job.rounded, k)[column] = rounded.value;
  }
}

}  // namespace

void roundToGrid(const GridRounding& rounding) {
  launch(roundToGridKernel, {ceilDiv(rounding.weights.columns, kWarp), kWarp, 4 * kWarp * rounding.weights.rows},
         rounding);
}

}  // namespace lowbit::cuda
