#pragma once

#include <vector>

#include "lib/core/constants.h"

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
  // If not negative, the result has the token's log-probability, and so many of the likeliest tokens with theirs.
  Index alternatives = -1;

  Index describedNumbers() const { return alternatives < 0 ? 0 : 1 + 2 * alternatives; }
};

}  // namespace lowbit
