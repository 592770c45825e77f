// Fitting GPTVQ's codebooks, and the linear map from their centroids to weights.
#pragma once

#include "cpu/backend.h"

namespace lowbit {

enum class Seeding : std::uint8_t { kMahalanobis, kKMeansPlusPlus };

struct CodebookFitting {
  Seeding seeding = Seeding::kMahalanobis;
  Index iterations = 0;
  std::uint64_t seed = 0;
};

// Fills one codebook for each run of outputs. A channel's error counts by the square of the factor's diagonal.
void fitCodebooks(Backend& backend, const CodebookSpan& span, const CodebookFitting& fitting);

// Sets `weights` to what the codes stand for. Each codebook serves `codebookColumns` input channels.
void expandCodebooks(Backend& backend, const Codebooks& of, Index codebookColumns, const Matrix& weights);

// The transpose: sets each centroid to the sum of scale * value over the weights that use it. `channelFactors`, if
// given, multiply the rows of `values`.
void sumByCode(Backend& backend, const Codebooks& of, Index codebookColumns, const Matrix& values,
               const float* channelFactors);

}  // namespace lowbit
