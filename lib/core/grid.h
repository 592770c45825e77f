// Scalar grids, as the scale searches and the solver see them. Weights are transposed here: a matrix row is
// an input channel, so that vectors run across independent output channels.
#pragma once

#include "lib/core/matrix.h"
#include "lib/core/minifloat.h"

namespace lowbit {

enum class GridKind : std::uint8_t {
  kUniform,        // level = code, and zeros are codes too
  kDualPrecision,  // the same, and the weight is then rounded to E4M3
  kMinifloat,      // level = the code's value on `floats`
  kTable,          // level = table[code]
  kBlock,          // level = code, in GGUF's blocks: a scale may be negative, and a zero need not be whole
};

// weight = scale * (level - zero), with one row of scales and zeros per group.
struct Grid {
  GridKind kind = GridKind::kUniform;
  int bits = 4;
  Matrix scales;
  Matrix zeros;
  // Present for dual-grained weights, whose scales are whole multiples of it.
  const float* rowScales = nullptr;
  // Scales are stored as FP32 if so, and else as bfloat16.
  bool floatScales = false;
  // Positive where weights must be E4M3 values up to it.
  float ceiling = 0;
  ScalarGrid floats;
  // 2^bits levels that never fall.
  const float* table = nullptr;
  // For kBlock, in the shape of the scales. A scale, and scale * zero, are up to `mostUnits` of these.
  Matrix scaleUnits;
  Matrix offsetUnits;
  float mostUnits = 0;
};

enum class GridMetric : std::uint8_t {
  kWeightError,  // |e|^2
  kHessian,      // e' H e, for the diagonal blocks of `curvature` = H
  kFeedback,     // |L e|^2 after rounding with feedback, for the diagonal blocks of `curvature` = L
};

struct GridCandidate {
  float shrink;
  float zeroShift;
};

struct GridSearch {
  Matrix weights;
  Index groupSize = 0;
  bool symmetric = false;
  const GridCandidate* candidates = nullptr;
  Index candidateCount = 0;
  GridMetric metric = GridMetric::kWeightError;
  Matrix curvature;
  Grid grid;
};

struct GridRounding {
  Matrix weights;
  Grid grid;
  // The group of each channel.
  const std::int32_t* groups = nullptr;
  // Lower triangular. With it, each channel makes up for the errors of those before it.
  Matrix factor;
  Matrix codes;
  Matrix rounded;
};

}  // namespace lowbit
