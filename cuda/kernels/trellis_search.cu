// Viterbi's search of cpu/kernels/trellis_search.h, which explains it, with the same 16-bit costs and so the same
// codes. A warp takes an output channel, and its lanes share the states.
#include "cuda/kernels/rounding.cuh"

namespace lowbit::cuda {
namespace {

constexpr int kSearchSteps = kLongestSpan + kTrellisLookahead;
constexpr int kMostStates = 1024;
// Sixteen warps for each multiprocessor.
constexpr Index kMostSearches = 16 * kMultiprocessors;

struct SearchMemory {
  std::uint16_t costs[2][kMostStates];
  std::uint16_t distances[kTrellisLevels];
  // The state after each step.
  std::uint16_t path[kSearchSteps];
  // In levels, plus kTrellisZero.
  float targets[kLongestSpan];
  float errors[kLongestSpan];
};

// What all the lanes need, each works out for itself. Lane 0 alone stores it.
class Searcher {
 public:
  __device__ Searcher(const TrellisSpan& span, Index column, SearchMemory& memory, std::uint8_t* dropped)
      : span_(span),
        memory_(memory),
        dropped_(dropped),
        column_(column),
        steps_(span.targets.rows),
        codes_(1 << span.bits),
        states_(trellisStates(span.bits)),
        scale_(span.scales[column]) {}

  __device__ void run() {
    const float given = span_.states[column_];
    first_ = given > 0 && given < states_ ? static_cast<int>(given) : 0;
    for (int step = laneIndex(); step < steps_; step += kWarp) memory_.targets[step] = inLevels(span_.targets, step);
    for (int state = laneIndex(); state < states_; state += kWarp)
      memory_.costs[0][state] = (span_.starts != nullptr ? state < kTrellisStarts : state == first_) ? 0 : kCeiling;
    __syncwarp();
    const int end = steps_ + span_.ahead.rows;
    for (int step = 0; step < end; step++) {
      if (span_.factor.data != nullptr && step > 0 && step < steps_ && step % kTraceEvery == 0) traceBack(step);
      advance(step, step < steps_ ? movedTarget(step) : inLevels(span_.ahead, step - steps_));
    }
    traceBack(end);
    if (laneIndex() == 0) finish();
    __syncwarp();
  }

 private:
  static constexpr int kTraceEvery = 8;
  static constexpr int kCeiling = 0x7fff;

  __device__ float inLevels(const Matrix& values, int step) const {
    return (scale_ > 0 ? rowOf(values, step)[column_] / scale_ : 0) + kTrellisZero;
  }

  __device__ float movedTarget(int step) const {
    if (span_.factor.data == nullptr) return memory_.targets[step];
    const float* row = rowOf(span_.factor, step);
    float even = 0;
    float odd = 0;
    for (int j = 0; j < step; j += 2) {
      even = fmaf(row[j], memory_.errors[j], even);
      if (j + 1 < step) odd = fmaf(row[j + 1], memory_.errors[j + 1], odd);
    }
    const float error = -(even + odd) / row[step];
    if (laneIndex() == 0) memory_.errors[step] = error;
    return memory_.targets[step] - error;
  }

  __device__ void advance(int step, float target) {
    const int fixed = rintf(clamp(target, 0, kTrellisLevels - 1) * codes_);
    for (int level = laneIndex(); level < kTrellisLevels; level += kWarp) {
      const int gap = abs(fixed - level * codes_);
      const int near = min(gap, 100);
      memory_.distances[level] = (near * near + 16 * min(gap - near, 1400)) & -codes_;
    }
    std::uint16_t* costs = memory_.costs[step % 2];
    const int groupBits = windowBits(span_.bits) - 2 * span_.bits;
    // Each cost carries the code that a branch from its state drops.
    for (int state = laneIndex(); state < states_; state += kWarp)
      costs[state] = (min(costs[state] - (least_ & -codes_), kCeiling) & -codes_) | state >> groupBits;
    __syncwarp();
    int least = INT_MAX;
    for (int state = laneIndex(); state < states_; state += kWarp) {
      int best = INT_MAX;
#pragma unroll 4
      for (int window = state; window < codes_ * states_; window += states_)
        best = min(best, costs[window >> span_.bits] + memory_.distances[span_.levels[window] % kTrellisLevels]);
      memory_.costs[1 - step % 2][state] = best;
      dropped_[step * states_ + state] = best;
      least = min(least, best);
    }
    least_ = -acrossWarp(-least, Larger());
    __syncwarp();
  }

  __device__ void traceBack(int end) {
    int state = 0;
    for (int own = laneIndex(); own < states_; own += kWarp)
      state = memory_.costs[end % 2][own] == least_ ? own : state;
    state = acrossWarp(state, Larger());
    for (int step = end - 1; laneIndex() == 0 && step >= 0 && (step >= traced_ || state != memory_.path[step]);
         step--) {
      memory_.path[step] = state;
      const int window = (dropped_[step * states_ + state] & (codes_ - 1)) * states_ + state;
      state = window >> span_.bits;
      if (step == 0 && span_.starts != nullptr) first_ = state % kTrellisStarts;
      if (step < steps_) memory_.errors[step] = memory_.targets[step] - span_.levels[window];
    }
    traced_ = end;
    __syncwarp();
  }

  __device__ void finish() const {
    int state = first_;
    if (span_.starts != nullptr) span_.starts[column_] = state;
    for (int step = 0; step < steps_; step++) {
      const int code = memory_.path[step] & (codes_ - 1);
      const int window = state << span_.bits | code;
      rowOf(span_.codes, step)[column_] = code;
      rowOf(span_.rounded, step)[column_] = static_cast<float>(span_.levels[window] - kTrellisZero) * scale_;
      state = window & (states_ - 1);
    }
    span_.states[column_] = state;
  }

  const TrellisSpan& span_;
  SearchMemory& memory_;
  std::uint8_t* dropped_;
  Index column_;
  int steps_, codes_, states_;
  float scale_;
  int first_ = 0;
  int least_ = 0;
  int traced_ = 0;
};

__global__ void searchTrellisKernel(const __grid_constant__ TrellisSpan span, std::uint8_t* dropped,
                                    Index droppedBytes) {
  __shared__ SearchMemory memory;
  for (Index column = blockIdx.x; column < span.targets.columns; column += gridDim.x)
    Searcher(span, column, memory, dropped + blockIdx.x * droppedBytes).run();
}

}  // namespace

void roundToTrellis(Gpu& gpu, const TrellisSpan& span) {
  const Index blocks = ceilDiv(span.targets.columns, ceilDiv(span.targets.columns, kMostSearches));
  const Index bytes = (span.targets.rows + kTrellisLookahead) * trellisStates(span.bits);
  launch(searchTrellisKernel, {blocks, kWarp}, span, gpu.work.reserve<std::uint8_t>(blocks * bytes), bytes);
}

}  // namespace lowbit::cuda
