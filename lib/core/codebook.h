// Codebooks of vectors, as the solver sees them: a matrix row is an input channel, and a column an output channel.
#pragma once

#include "lib/core/matrix.h"

namespace lowbit {

constexpr int kMostCentroids = 256;
constexpr int kMostDimensions = 4;

// A vector's weights lie four columns apart. Four codes then look up one quad of weights for each component, and
// no kernel has to interleave them. With two dimensions, the columns 0 to 7 belong to the vectors 0 1 2 3 0 1 2 3.
constexpr Index vectorOf(Index column, int dimensions) { return column / 4 / dimensions * 4 + column % 4; }
constexpr int componentOf(Index column, int dimensions) { return static_cast<int>(column / 4 % dimensions); }
constexpr Index vectorCount(Index columns, int dimensions) {
  return dimensions == 1 ? columns : ceilDiv(columns, Index{4} * dimensions) * 4;
}

// weight = scale * codebook[code][component]
struct Codebooks {
  int dimensions = 1;
  int centroids = 2;
  // The output channels that share a codebook.
  Index codebookRows = 1;
  // A row for each group of `groupSize` input channels.
  Matrix scales;
  Index groupSize = 1;
  // A row for each run of codebookRows outputs, which holds its codebooks one after another.
  Matrix codebooks;
  // A row for each vector.
  Matrix codes;
};

// The input channels of one column of codebooks, in solving order. The channels of a vector are neighbours.
struct CodebookSpan {
  Codebooks of;
  Matrix targets;
  const std::int32_t* channels = nullptr;
  // Lower triangular, or absent for the identity.
  Matrix factor;
  Matrix rounded;
};

// Vectors with a weight for each coordinate. Both are [dimension][stride], padded with zeros to the stride.
struct WeightedPoints {
  const float* coordinates;
  const float* weights;
  int dimensions;
  Index stride;
};

// A multiple of every kernel's tile.
constexpr Index kPointPadding = 64;

}  // namespace lowbit
