// Chooses tokens as cpu/sampling.cc does, so that only they leave the device. A block takes a row.
#include <cstring>
#include <map>

#include "cuda/kernels/rounding.cuh"

namespace lowbit::cuda {
namespace {

// All that changes one token's logit.
struct Adjustment {
  int token;
  float repetitionPenalty = 1;
  float penalty = 0;
  float bias = 0;
};

struct SampledRow {
  float temperature, topP, minP, random;
  int topK, alternatives;
  // In the lists, and in the results.
  int firstAdjustment, adjustments, firstMaskWord, firstDescribed;
};

struct Candidate {
  float value;
  int token;
};

struct Tally {
  float count = 0;
  float mass = 0;
};

// The first of the largest values that come after `last` in that order.
__device__ Candidate nextBest(const float* values, int count, Candidate last = {kInfinity, -1}) {
  Candidate own{-kInfinity, count};
  for (int i = threadIdx.x; i < count; i += blockDim.x) {
    const float value = values[i];
    const bool isLater = value < last.value || (value == last.value && i > last.token);
    if (isLater && (value > own.value || own.token == count)) own = {value, i};
  }
  const float best = acrossBlock(own.value, Larger());
  return {best, -acrossBlock(own.value == best ? -own.token : -count, Larger())};
}

__device__ Tally tallyFrom(const float* weights, int count, float threshold) {
  Tally own;
  for (int i = threadIdx.x; i < count; i += blockDim.x) {
    if (weights[i] >= threshold) own = {own.count + 1, own.mass + weights[i]};
  }
  return {acrossBlock(own.count, Plus()), acrossBlock(own.mass, Plus())};
}

// Positive floats order as their bits do, so this is a bisection on those.
template <class Enough>
__device__ float highestThreshold(const float* weights, int count, float floor, Enough enough) {
  int low = __float_as_int(floor);
  int high = __float_as_int(1) + 1;
  float countAtLow = count;
  float countAtHigh = 0;
  while (high - low > 1 && countAtLow - countAtHigh > 1) {
    const int middle = low + (high - low) / 2;
    const Tally tally = tallyFrom(weights, count, __int_as_float(middle));
    const bool holds = enough(tally);
    low = holds ? middle : low;
    high = holds ? high : middle;
    countAtLow = holds ? tally.count : countAtLow;
    countAtHigh = holds ? countAtHigh : tally.count;
  }
  return __int_as_float(low);
}

// The token at which the running sum of the kept weights passes `random` of them all, or -1 if rounding leaves none.
// Each warp sums one run of tokens, and the one in whose run that happens walks through it.
__device__ int draw(const float* weights, int count, float threshold, float random) {
  __shared__ float masses[kMostThreads / kWarp];
  const int size = (count + warpCount() - 1) / warpCount();
  const int first = warpIndex() * size;
  const int end = min(first + size, count);
  const auto keptAt = [&](int i) { return i < end && weights[i] >= threshold ? weights[i] : 0; };
  float mass = 0;
  for (int i = first + laneIndex(); i < end; i += kWarp) mass += keptAt(i);
  mass = acrossWarp(mass, Plus());
  if (laneIndex() == 0) masses[warpIndex()] = mass;
  __syncthreads();
  float total = 0;
  for (int warp = 0; warp < warpCount(); warp++) total += masses[warp];
  float rest = random * total;
  for (int warp = 0; warp < warpIndex(); warp++) rest -= masses[warp];
  int found = -1;
  for (int start = first; start < end && found < 0 && rest >= 0 && rest < mass; start += kWarp) {
    const float own = keptAt(start + laneIndex());
    float running = own;
    for (int distance = 1; distance < kWarp; distance *= 2) {
      const float before = __shfl_up_sync(kAllLanes, running, distance);
      if (laneIndex() >= distance) running += before;
    }
    const unsigned passed = __ballot_sync(kAllLanes, own > 0 && running > rest);
    if (passed != 0) found = start + __popc(~passed & (passed - 1));
    rest = fmaxf(0, rest - __shfl_sync(kAllLanes, running, kWarp - 1));
  }
  return acrossBlock(found, Larger());
}

__device__ int choose(const SampledRow& row, const int* lists, const float* logits, float* values, int count) {
  for (int i = threadIdx.x; i < count; i += blockDim.x) values[i] = logits[i];
  __syncthreads();
  const auto* adjustments = reinterpret_cast<const Adjustment*>(lists + row.firstAdjustment);
  for (int i = threadIdx.x; i < row.adjustments; i += blockDim.x) {
    const auto [token, repetition, penalty, bias] = adjustments[i];
    values[token] = (values[token] > 0 ? values[token] / repetition : values[token] * repetition) - penalty + bias;
  }
  __syncthreads();
  if (!(largestMagnitude(values, count) < kInfinity)) return -1;
  for (int i = threadIdx.x; row.firstMaskWord >= 0 && i < count; i += blockDim.x) {
    if ((lists[row.firstMaskWord + i / 32] >> i % 32 & 1) == 0) values[i] = -kInfinity;
  }
  const Candidate best = nextBest(values, count);
  if (!(1 / row.temperature < kInfinity) || row.topK == 1) return best.token;

  // The most likely token has weight 1.
  for (int i = threadIdx.x; i < count; i += blockDim.x)
    values[i] = expf((values[i] - best.value) * (1 / row.temperature));
  __syncthreads();
  float threshold = 0x1p-126F;
  if (row.topK > 0 && row.topK < count)
    threshold = highestThreshold(values, count, threshold, [&](Tally tally) { return tally.count >= row.topK; });
  if (row.topP < 1) {
    const float wanted = row.topP * tallyFrom(values, count, threshold).mass;
    threshold = highestThreshold(values, count, threshold, [&](Tally tally) { return tally.mass >= wanted; });
  }
  const int token = draw(values, count, fmaxf(threshold, row.minP), row.random);
  return token < 0 ? best.token : token;
}

__device__ void describe(const float* logits, int count, int token, int alternatives, double* output) {
  Candidate next = nextBest(logits, count);
  float total = 0;
  for (int i = threadIdx.x; i < count; i += blockDim.x) total += expf(logits[i] - next.value);
  const double logTotal = static_cast<double>(next.value) + logf(acrossBlock(total, Plus()));
  if (threadIdx.x == 0) output[0] = logits[token] - logTotal;
  for (int rank = 0; rank < alternatives; rank++) {
    if (rank > 0) next = nextBest(logits, count, next);
    if (threadIdx.x != 0) continue;
    output[1 + 2 * rank] = next.token;
    output[2 + 2 * rank] = next.value - logTotal;
  }
}

// `lists` starts with the rows.
__global__ void __launch_bounds__(kMostThreads)
    sampleKernel(Matrix logits, const int* lists, float* work, double* results) {
  const SampledRow row = reinterpret_cast<const SampledRow*>(lists)[blockIdx.x];
  const float* own = rowOf(logits, blockIdx.x);
  const int token = choose(row, lists, own, work + blockIdx.x * logits.columns, logits.columns);
  if (threadIdx.x == 0) results[blockIdx.x] = token;
  if (row.alternatives >= 0 && token >= 0)
    describe(own, logits.columns, token, row.alternatives, results + row.firstDescribed);
}

// One for each token, so that threads can apply them at once.
std::vector<Adjustment> adjustmentsOf(const Sampler& sampler) {
  std::map<int, Adjustment> byToken;
  std::map<int, int> generated;
  const auto of = [&](int token) -> Adjustment& { return byToken.try_emplace(token, Adjustment{token}).first->second; };
  for (Index i = 0; i < std::ssize(sampler.history); i++) {
    Adjustment& own = of(sampler.history[i]);
    own.repetitionPenalty = sampler.repetitionPenalty;
    if (i >= sampler.promptLength)
      own.penalty = sampler.presencePenalty + ++generated[own.token] * sampler.frequencyPenalty;
  }
  for (std::size_t i = 0; i < sampler.biases.size(); i++) of(sampler.biasedTokens[i]).bias += sampler.biases[i];
  std::vector<Adjustment> all;
  for (const auto& [token, own] : byToken) all.push_back(own);
  return all;
}

template <class Element>
int appendWords(std::vector<int>& words, const std::vector<Element>& elements) {
  const int first = words.size();
  words.resize(first + elements.size() * sizeof(Element) / sizeof(int));
  if (!elements.empty()) std::memcpy(&words[first], elements.data(), elements.size() * sizeof(Element));
  return first;
}

}  // namespace

std::vector<double> sample(Gpu& gpu, const Matrix& logits, std::span<const Sampler> samplers) {
  std::vector<int> lists(samplers.size() * sizeof(SampledRow) / sizeof(int));
  std::vector<SampledRow> rows;
  int numbers = logits.rows;
  for (const Sampler& sampler : samplers) {
    const std::vector<Adjustment> adjustments = adjustmentsOf(sampler);
    rows.push_back({sampler.temperature, sampler.topP, sampler.minP, sampler.random, static_cast<int>(sampler.topK),
                    static_cast<int>(sampler.alternatives), appendWords(lists, adjustments),
                    static_cast<int>(adjustments.size()), sampler.mask.empty() ? -1 : appendWords(lists, sampler.mask),
                    numbers});
    numbers += sampler.describedNumbers();
  }
  std::memcpy(lists.data(), rows.data(), rows.size() * sizeof(SampledRow));
  auto* found = gpu.partials.reserve<double>(numbers);
  auto* results = gpu.results.reserve<double>(numbers);
  launch(sampleKernel, blockForEach(logits.rows, logits.columns), logits, gpu.lists.upload<int>(lists),
         gpu.work.reserve<float>(logits.rows * logits.columns), found);
  copyInTurn(results, found, numbers * sizeof(double));
  waitForDevice();
  return {results, results + numbers};
}

}  // namespace lowbit::cuda
