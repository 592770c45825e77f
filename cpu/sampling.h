// What is done with rows of logits: choosing a token, and judging a model.
#pragma once

#include "cpu/backend.h"

namespace lowbit {

struct Sampler {
  // Zero takes the most likely token.
  float temperature = 0;
  Index topK = 0;
  float topP = 1;
  float minP = 0;
  // Uniform in [0, 1).
  float random = 0;
  float repetitionPenalty = 1;
  float presencePenalty = 0;
  float frequencyPenalty = 0;
  // The sequence so far. Presence and frequency count only what follows the prompt.
  std::vector<std::int32_t> history;
  Index promptLength = 0;
  // Each bias is added to the logit of its token.
  std::vector<std::int32_t> biasedTokens;
  std::vector<float> biases;
  // Bit `token % 32` of word `token / 32` allows a token. Empty allows all.
  std::vector<std::int32_t> mask;
};

// Changes the logits. Returns -1 if they are not finite. `scratch` holds `count` floats.
Index sample(const Kernels& kernels, const Sampler& sampler, float* logits, Index count, float* scratch);

// Writes the log-probability of `token`, then the id and log-probability of each of the `most` likeliest tokens, best
// first. `scratch` holds `count` floats.
void describeChoice(const Kernels& kernels, const float* logits, Index count, Index token, Index most, double* output,
                    float* scratch);

struct Score {
  double negativeLogLikelihood = 0;
  double divergence = 0;
  double agreement = 0;
};

// The divergence is KL(reference, model). `reference` may be absent. `scratch` holds 2 * `count` floats.
Score score(const Kernels& kernels, const float* logits, const float* reference, Index count, Index target,
            float* scratch);

}  // namespace lowbit
