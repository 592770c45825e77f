// What is done with rows of logits: choosing a token, and judging a model.
#pragma once

#include "cpu/backend.h"
#include "lib/core/sampler.h"

namespace lowbit {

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
