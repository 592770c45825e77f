#pragma once

#include <span>

namespace lowbit {

struct ScaleFit {
  double scale = 0;
  double loss = 0;
};

// The scale >= 0 at which rounding `values` to the nearest of scale * codebook has the least squared error.
// Everything is finite, and the codebook rises strictly.
ScaleFit optimalScale(std::span<const double> values, std::span<const double> codebook);

}  // namespace lowbit
