// Scale rules that need only the distribution of a group's values.
#pragma once

#include <vector>

#include "cpu/backend.h"

namespace lowbit {

enum class FitRule : std::uint8_t { kMinMax, kGridSearch, kAnalytic, kIterative, kOptimal };

enum class ZeroRule : std::uint8_t {
  kFixed,  // the given one
  kWhole,  // a whole number among the levels
  kFree,   // any number
};

// For each group of each column, a grid: scale * (levels - zero).
struct ScaleProblem {
  Matrix values;
  // How often each row's value occurs. Once, if absent.
  const float* counts = nullptr;
  Index groupSize = 0;
  FitRule rule = FitRule::kMinMax;
  ZeroRule zeroRule = ZeroRule::kFixed;
  double zero = 0;
  // The best scale for unit Gaussian values.
  double gaussianScale = 1;
  // At least two, rising strictly.
  std::vector<double> levels;
  Matrix scales;
  Matrix zeros;
};

void fitGrids(Backend& backend, const ScaleProblem& problem);

// A bin for each float of 11 significant bits, numbered by its sign, exponent and mantissa.
constexpr Index kHistogramBins = Index{1} << (32 - kHistogramShift);

// Adds the values to `counts`. With scales and zeros, it counts value / scale + zero for each group of each column.
void countValues(const Matrix& values, Index groupSize, const Matrix& scales, const Matrix& zeros, double* counts);

}  // namespace lowbit
