#pragma once

#include <span>

namespace lowbit {

// A value, and how often it occurs.
struct Sample {
  double value;
  double count;

  bool operator<(const Sample& other) const { return value < other.value; }
};

struct ScaleFit {
  double scale = 0;
  double loss = 0;
};

// The scale >= 0 at which rounding `values` to the nearest of scale * codebook has the least squared error.
// Everything is finite, and the codebook rises strictly.
ScaleFit optimalScale(std::span<const double> values, std::span<const double> codebook);

// The same scale, for values that rise and whose squares a double can hold.
double bestScale(std::span<const Sample> sorted, std::span<const double> entries);

}  // namespace lowbit
