#include "cpu/sampling.h"

#include <algorithm>
#include <cmath>
#include <limits>

namespace lowbit {
namespace {

constexpr Index kTileLogits = 512;
constexpr float kForbiddenLogit = -1e30F;

// The first of the largest values.
Index mostLikely(const Kernels& kernels, const float* logits, Index count) {
  Index bestTile = 0;
  float best = -std::numeric_limits<float>::infinity();
  for (Index first = 0; first < count; first += kTileLogits) {
    const float largest = kernels.largest(logits + first, lesser(kTileLogits, count - first));
    if (largest > best) {
      best = largest;
      bestTile = first;
    }
  }
  return std::max_element(logits + bestTile, logits + lesser(bestTile + kTileLogits, count)) - logits;
}

void penalize(const Sampler& sampler, float* logits, float* marks) {
  const Index length = std::ssize(sampler.history);
  for (const Index token : sampler.history) marks[token] = 0;
  for (const Index token : sampler.history) {
    if (marks[token] != 0) continue;
    marks[token] = 1;
    logits[token] =
        logits[token] > 0 ? logits[token] / sampler.repetitionPenalty : logits[token] * sampler.repetitionPenalty;
  }
  for (Index i = sampler.promptLength; i < length; i++) {
    const Index token = sampler.history[i];
    logits[token] -= sampler.frequencyPenalty + marks[token] * sampler.presencePenalty;
    marks[token] = 0;
  }
}

void fillForbidden(const std::vector<std::int32_t>& mask, float value, float* values, Index count) {
  for (Index word = 0; word < std::ssize(mask); word++) {
    const Index end = lesser(32, count - 32 * word);
    float* own = values + 32 * word;
    if (mask[word] == 0) {
      std::fill_n(own, end, value);
      continue;
    }
    for (auto bits = ~static_cast<std::uint32_t>(mask[word]); bits != 0; bits &= bits - 1) {
      if (const Index bit = __builtin_ctz(bits); bit < end) own[bit] = value;
    }
  }
}

// Each tile's sum is exact enough in floats; a whole vocabulary's is not.
template <class TileSum>
double sumOfTiles(Index count, const TileSum& tileSum) {
  double sum = 0;
  for (Index first = 0; first < count; first += kTileLogits) sum += tileSum(first, lesser(kTileLogits, count - first));
  return sum;
}

// The sum of exp(logit - largest), whose terms it leaves in `weights`.
double partition(const Kernels& kernels, const float* logits, float largest, float* weights, Index count) {
  return sumOfTiles(count, [&](Index first, Index size) {
    return kernels.exponentials(logits + first, largest, 1, weights + first, size);
  });
}

// The highest threshold in [floor, 1] whose tally is enough. Positive floats order as their bits do, so
// this bisection takes at most 30 passes and nothing is sorted. Tied values stay together.
template <class Enough>
float highestThreshold(const Kernels& kernels, const float* weights, Index count, float floor, const Enough& enough) {
  auto low = bitCast<std::uint32_t>(floor);
  auto high = bitCast<std::uint32_t>(1.0F) + 1;
  auto countAtLow = static_cast<float>(count);
  float countAtHigh = 0;
  while (high - low > 1 && countAtLow - countAtHigh > 1) {
    const std::uint32_t middle = low + (high - low) / 2;
    const Tally tally = kernels.tallyFrom(weights, bitCast<float>(middle), count);
    if (enough(tally)) {
      low = middle;
      countAtLow = tally.count;
    } else {
      high = middle;
      countAtHigh = tally.count;
    }
  }
  return bitCast<float>(low);
}

// The token at which the running sum of the kept weights passes `target`, or -1 if rounding leaves none.
Index draw(const Kernels& kernels, const float* weights, Index count, float threshold, double target) {
  for (Index first = 0; first < count; first += kTileLogits) {
    const Index end = lesser(first + kTileLogits, count);
    const float mass = kernels.tallyFrom(weights + first, threshold, end - first).mass;
    if (mass <= target) {
      target -= mass;
      continue;
    }
    for (Index token = first; token < end; token++) {
      if (weights[token] < threshold) continue;
      target -= weights[token];
      if (target < 0) return token;
    }
  }
  return -1;
}

}  // namespace

Index sample(const Kernels& kernels, const Sampler& sampler, float* logits, Index count, float* scratch) {
  penalize(sampler, logits, scratch);
  for (Index i = 0; i < std::ssize(sampler.biases); i++) logits[sampler.biasedTokens[i]] += sampler.biases[i];
  if (!std::isfinite(kernels.largestMagnitude(logits, count))) return -1;
  fillForbidden(sampler.mask, kForbiddenLogit, logits, count);
  const Index best = mostLikely(kernels, logits, count);
  if (!std::isfinite(1 / sampler.temperature) || sampler.topK == 1) return best;

  // The most likely token has weight 1.
  float* weights = scratch;
  kernels.exponentials(logits, logits[best], 1 / sampler.temperature, weights, count);
  // A vector exponential need not reach zero.
  fillForbidden(sampler.mask, 0, weights, count);
  float threshold = std::numeric_limits<float>::min();
  if (sampler.topK > 0 && sampler.topK < count) {
    const auto wanted = static_cast<float>(sampler.topK);
    threshold =
        highestThreshold(kernels, weights, count, threshold, [&](Tally tally) { return tally.count >= wanted; });
  }
  if (sampler.topP < 1) {
    const float wanted = sampler.topP * kernels.tallyFrom(weights, threshold, count).mass;
    threshold = highestThreshold(kernels, weights, count, threshold, [&](Tally tally) { return tally.mass >= wanted; });
  }
  threshold = std::max(threshold, sampler.minP);
  const double total = kernels.tallyFrom(weights, threshold, count).mass;
  const Index token = draw(kernels, weights, count, threshold, sampler.random * total);
  return token < 0 ? best : token;
}

void describeChoice(const Kernels& kernels, const float* logits, Index count, Index token, Index most, double* output,
                    float* scratch) {
  const float largest = logits[mostLikely(kernels, logits, count)];
  const double logTotal = largest + std::log(partition(kernels, logits, largest, scratch, count));
  *output++ = logits[token] - logTotal;
  std::copy_n(logits, count, scratch);
  for (Index rank = 0; rank < most; rank++) {
    const Index next = mostLikely(kernels, scratch, count);
    *output++ = static_cast<double>(next);
    *output++ = logits[next] - logTotal;
    scratch[next] = std::numeric_limits<float>::lowest();
  }
}

Score score(const Kernels& kernels, const float* logits, const float* reference, Index count, Index target,
            float* scratch) {
  const Index best = mostLikely(kernels, logits, count);
  const double logTotal = std::log(partition(kernels, logits, logits[best], scratch, count));
  Score result{.negativeLogLikelihood = logTotal + logits[best] - logits[target]};
  if (reference == nullptr) return result;

  const Index referenceBest = mostLikely(kernels, reference, count);
  const double referenceTotal = partition(kernels, reference, reference[referenceBest], scratch, count);
  float* gaps = scratch + count;
  const float shift = reference[referenceBest] - logits[best];
  kernels.combine(1, reference, -1, logits, gaps, count);
  for (Index token = 0; token < count; token++) gaps[token] -= shift;
  const double weightedGap =
      sumOfTiles(count, [&](Index first, Index size) { return kernels.dot(scratch + first, gaps + first, size); });
  result.divergence = weightedGap / referenceTotal + logTotal - std::log(referenceTotal);
  result.agreement = best == referenceBest ? 1 : 0;
  return result;
}

}  // namespace lowbit
