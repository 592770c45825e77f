// The operations that carry a state from token to token. It lies in the cache's pages, and is empty at position 0.
#pragma once

#include <cmath>

#include "cpu/backend.h"
#include "lib/core/operands.h"

namespace lowbit {

inline float logDecayOf(const DeltaOp& op, Index head, float step) {
  const float x = step + op.stepBiases[head];
  return -std::exp(op.logRates[head]) * (x > 20 ? x : std::log1p(std::exp(x)));
}

// Far below a float's precision it is zero, since subnormal products are slow on some processors.
inline float decayOf(float logDecay) { return logDecay < -40 ? 0 : std::exp(logDecay); }

void runConvolution(Backend& backend, const PageLayout& layout, const ConvolveOp& op, const Step& step,
                    const Matrix& input, const Matrix& output);

void runDeltaRule(Backend& backend, const PageLayout& layout, const DeltaOp& op, const Step& step,
                  const DeltaOperands& operands);

}  // namespace lowbit
