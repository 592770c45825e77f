// Pulse search, one vector to a thread. cpu/kernels/pulses.h explains the method, and has the same operations in
// the same order.
#include "cuda/kernels/rounding.cuh"
#include "lib/core/grid.h"

namespace lowbit::cuda {
namespace {

constexpr int kMultipliers = 4;
constexpr int kSearchArrays = 2 + kMultipliers;
// Each thread has working memory, so there are only as many as keep a device busy.
constexpr Index kMostSearchers = 1 << 15;

// One thread's array. Those of neighbouring threads are interleaved, so that a warp reads whole lines.
struct Strided {
  float* data;
  Index stride;

  __device__ float& operator[](int index) const { return data[index * stride]; }
};

class PulseSearcher {
 public:
  __device__ PulseSearcher(const Matrix& factor, const float* curvatures, int size, int count, int cap, float* work)
      : factor_(factor), curvatures_(curvatures), size_(size), count_(count), cap_(cap), work_(work + threadIndex()) {}

  __device__ Strided pulses() const { return array(1); }

  // Returns the gain.
  __device__ __forceinline__ float run(Strided given) {
    const float unit = normalise(given);
    float multiplier = 1;
    for (int round = 0; round < (hasFactor() ? 4 : 2); round++) multiplier = tryAround(multiplier);
    mend();
    float products = 0;
    float squares = 0;
    for (int k = 0; k < size_; k++) {
      const float weighted = timesFactor(k, pulses());
      products = fmaf(weighted, timesFactor(k, targets()), products);
      squares = fmaf(weighted, weighted, squares);
    }
    return fmaxf(products / squares, 0) * unit;
  }

 private:
  static constexpr float kMendingCost = 0.4F;

  __device__ Strided array(int which) const {
    const Index threads = Index{gridDim.x} * blockDim.x;
    return {work_ + which * size_ * threads, threads};
  }

  __device__ Strided targets() const { return array(0); }
  __device__ Strided errors(int multiplier) const { return array(2 + multiplier); }
  __device__ bool hasFactor() const { return factor_.data != nullptr; }
  __device__ float diagonal(int k) const { return hasFactor() ? rowOf(factor_, k)[k] : 1; }

  __device__ float timesFactor(int k, Strided values) const {
    if (!hasFactor()) return values[k];
    const float* factor = rowOf(factor_, k);
    float even = 0;
    float odd = 0;
#pragma unroll 1
    for (int j = 0; j < k; j += 2) {
      even = fmaf(factor[j], values[j], even);
      odd = fmaf(factor[j + 1], values[j + 1], odd);
    }
    return k % 2 == 0 ? fmaf(factor[k], values[k], even + odd) : even + odd;
  }

  __device__ float normalise(Strided given) {
    float total = 0;
    for (int k = 0; k < size_; k++) total += fabsf(given[k]);
    const bool usable = total > 1e-33F && total < kInfinity;
    for (int k = 0; k < size_; k++) {
      targets()[k] = usable ? given[k] * (count_ / total) : count_ / size_;
      pulses()[k] = 0;
      meanCurvature_ += diagonal(k) * diagonal(k) / size_;
    }
    return usable ? total / count_ : total * 0;
  }

  __device__ __forceinline__ float tryAround(float centre) {
    float multipliers[kMultipliers];
    float losses[kMultipliers] = {};
    float totals[kMultipliers] = {};
#pragma unroll
    for (int c = 0; c < kMultipliers; c++) multipliers[c] = centre * (1 + (c - 1.5F) * 0.7F / (count_ + 2));
    for (int k = 0; k < size_; k++) {
      float earlier[kMultipliers] = {};
#pragma unroll 1
      for (int j = 0; hasFactor() && j < k; j++) {
        const float factor = rowOf(factor_, k)[j];
#pragma unroll
        for (int c = 0; c < kMultipliers; c++) earlier[c] = fmaf(factor, errors(c)[j], earlier[c]);
      }
      const float own = diagonal(k);
#pragma unroll
      for (int c = 0; c < kMultipliers; c++) {
        const float target = targets()[k] * multipliers[c];
        const float rounded = rintf(clamp(target + earlier[c] * (1 / own), -cap_, cap_));
        const float residual = earlier[c] + own * (errors(c)[k] = target - rounded);
        losses[c] = fmaf(residual, residual, losses[c]);
        totals[c] += fabsf(rounded);
      }
    }
    float next = 0;
#pragma unroll
    for (int c = 0; c < kMultipliers; c++) {
      const float loss =
          (losses[c] + kMendingCost * meanCurvature_ * fabsf(totals[c] - count_)) / (multipliers[c] * multipliers[c]);
      if (loss < bestLoss_) {
        bestLoss_ = loss;
        multiplier_ = multipliers[c];
        missing_ = count_ - totals[c];
        for (int k = 0; k < size_; k++) pulses()[k] = rintf(targets()[k] * multipliers[c] - errors(c)[k]);
      }
      next += multipliers[c] * clamp(count_ / totals[c], 0.5F, 2) / kMultipliers;
    }
    return next;
  }

  __device__ void mend() const {
    const Strided slopes = errors(1);
    const bool adds = missing_ > 0;
    for (int moves = fabsf(missing_); moves > 0; moves--) {
      for (int k = 0; k < size_; k++) errors(0)[k] = targets()[k] * multiplier_ - pulses()[k];
      for (int k = 0; k < size_; k++) {
        const float residual = timesFactor(k, errors(0));
        slopes[k] = diagonal(k) * residual;
#pragma unroll 1
        for (int j = 0; hasFactor() && j < k; j++) slopes[j] = fmaf(rowOf(factor_, k)[j], residual, slopes[j]);
      }
      float least = kInfinity;
      float chosenMove = 0;
      int chosen = 0;
      for (int k = 0; k < size_; k++) {
        const float held = pulses()[k];
        const float move = ((held == 0 ? slopes[k] : held) < 0) == adds ? -1 : 1;
        const float cost = (hasFactor() ? curvatures_[k] : 1) - 2 * move * slopes[k];
        if ((adds ? fabsf(held) < cap_ : held != 0) && cost < least) {
          least = cost;
          chosenMove = move;
          chosen = k;
        }
      }
      pulses()[chosen] += chosenMove;
    }
  }

  Matrix factor_;
  const float* curvatures_;
  int size_;
  float count_;
  float cap_;
  float* work_;
  float meanCurvature_ = 0;
  // Of the best multiplier so far.
  float bestLoss_ = kInfinity;
  float multiplier_ = 1;
  float missing_ = 0;
};

__global__ void __launch_bounds__(kWarp, 1) searchColumnsKernel(PulseSearch search, float* work) {
  __shared__ float curvatures[kLongestSpan];
  const int size = search.targets.rows;
  for (int j = threadIdx.x; j < size && search.factor.data != nullptr; j += blockDim.x) {
    float sum = 0;
    for (int k = j; k < size; k++) sum += rowOf(search.factor, k)[j] * rowOf(search.factor, k)[j];
    curvatures[j] = sum;
  }
  __syncthreads();
  for (Index column = threadIndex(); column < search.targets.columns; column += gridDim.x * blockDim.x) {
    PulseSearcher searcher(search.factor, curvatures, size, search.count, search.cap, work);
    search.gains[column] = searcher.run({search.targets.data + column, search.targets.stride});
    for (int k = 0; k < size; k++) rowOf(search.pulses, k)[column] = searcher.pulses()[k];
  }
}

__global__ void __launch_bounds__(kWarp, 1)
    roundRowsKernel(PyramidGroups groups, Matrix input, Matrix output, float* work) {
  const Index inRow = ceilDiv(input.columns, groups.size);
  for (Index vector = threadIndex(); vector < input.rows * inRow; vector += gridDim.x * blockDim.x) {
    const Index first = vector % inRow * groups.size;
    const int size = lesser(groups.size, input.columns - first);
    const int count = size < groups.size ? groups.lastPulses : groups.pulses;
    PulseSearcher searcher({}, nullptr, size, count, count, work);
    const float gain = searcher.run({rowOf(input, vector / inRow) + first, 1});
    for (int k = 0; k < size; k++) rowOf(output, vector / inRow)[first + k] = gain * searcher.pulses()[k];
  }
}

std::pair<Shape, float*> searchersFor(Gpu& gpu, Index vectors, Index size) {
  // A search is long and a layer has few, so small blocks spread them over more multiprocessors.
  const Shape shape{ceilDiv(lesser(vectors, kMostSearchers), kWarp), kWarp};
  return {shape, gpu.pulses.reserve<float>(shape.blocks * shape.threads * kSearchArrays * size)};
}

}  // namespace

void searchPulses(Gpu& gpu, const PulseSearch& search) {
  const auto [shape, work] = searchersFor(gpu, search.targets.columns, search.targets.rows);
  launch(searchColumnsKernel, shape, search, work);
}

void roundRowsToPyramids(Gpu& gpu, const PyramidGroups& groups, const Matrix& input, const Matrix& output) {
  const auto [shape, work] = searchersFor(gpu, input.rows * ceilDiv(input.columns, groups.size), groups.size);
  launch(roundRowsKernel, shape, groups, input, output, work);
}

}  // namespace lowbit::cuda
