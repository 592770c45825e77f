// Choosing scalar grids and rounding to them, one output channel to a lane.
#pragma once

#include "cpu/kernels/levels.h"
#include "cpu/kernels/reductions.h"

LOWBIT_BEGIN_ISA

constexpr int kTrials = 4;

// The losses of several candidate grids at once, since each alone is a chain of dependent operations.
template <GridKind kKind>
void judgeLevels(const GridSearch& search, const Floats* held, Index first, Index count, Index column, Index lanes,
                 const Levels* levels, Floats* losses) {
  Floats sums[kTrials] = {};
  Floats errors[kLongestSpan][kTrials];
  for (Index k = 0; k < count; k++) {
    const Floats weight = k < kLongestSpan ? held[k] : load(search.weights.row(first + k) + column, lanes);
    if (search.metric == GridMetric::kWeightError) {
      unroll<kTrials>([&](auto c) LOWBIT_LAMBDA {
        const Floats error = weight - nearest<kKind>(search.grid, levels[c], weight).value;
        sums[c] += error * error;
      });
      continue;
    }
    const float* curvature = search.curvature.row(first + k) + first;
    Floats earlier[kTrials] = {};
    for (Index j = 0; j < k; j++) {
      unroll<kTrials>([&](auto c)
                          LOWBIT_LAMBDA { earlier[c] = multiplyAdd(splat(curvature[j]), errors[j][c], earlier[c]); });
    }
    const bool feedback = search.metric == GridMetric::kFeedback;
    const float diagonal = curvature[k];
    const float pull = feedback ? 1 / diagonal : 0;
    unroll<kTrials>([&](auto c) LOWBIT_LAMBDA {
      const Floats error = weight - nearest<kKind>(search.grid, levels[c], weight + earlier[c] * pull).value;
      const Floats residual = earlier[c] + diagonal * error;
      errors[k][c] = error;
      sums[c] += feedback ? residual * residual : error * (residual + earlier[c]);
    });
  }
  unroll<kTrials>([&](auto c) LOWBIT_LAMBDA { losses[c] = sums[c]; });
}

inline void searchGroup(const GridSearch& search, Index group, Index column, Index lanes) {
  const Grid& grid = search.grid;
  const Index first = group * search.groupSize;
  const Index count = lesser(search.groupSize, search.weights.rows - first);
  const Floats rowScales = loadRowScales(grid, column, lanes);

  // The range includes zero, because the zero point is one of the codes.
  Floats held[kLongestSpan];
  Floats low{};
  Floats high{};
  for (Index k = 0; k < count; k++) {
    const Floats weight = load(search.weights.row(first + k) + column, lanes);
    if (k < kLongestSpan) held[k] = weight;
    low = min(low, weight);
    high = max(high, weight);
  }

  const auto levelsAt = [&](Index index) {
    const GridCandidate candidate = search.candidates[lesser(index, search.candidateCount - 1)];
    const int topCode = (1 << grid.bits) - 1;
    LevelRange range{};
    switch (grid.kind) {
      case GridKind::kUniform:
      case GridKind::kDualPrecision:
        range = {0, static_cast<float>(topCode), true};
        break;
      case GridKind::kMinifloat:
        range = {-grid.floats.largest, grid.floats.largest, false};
        break;
      case GridKind::kTable:
        range = {grid.table[0], grid.table[topCode], false};
        break;
      case GridKind::kBlock:
        return blockLevels(grid, search.symmetric, group, column, lanes, low, high, candidate);
    }
    return candidateLevels(grid, range, search.symmetric, rowScales, low, high, candidate);
  };

  Levels best = levelsAt(0);
  Floats bestLoss = splat(kInfinity);
  for (Index next = 0; next < search.candidateCount && search.candidateCount > 1; next += kTrials) {
    Levels levels[kTrials];
    Floats losses[kTrials];
    for (int c = 0; c < kTrials; c++) levels[c] = levelsAt(next + c);
    withKind(grid, [&](auto kind) { judgeLevels<kind()>(search, held, first, count, column, lanes, levels, losses); });
    for (int c = 0; c < kTrials; c++) {
      const Ints better = losses[c] < bestLoss;
      bestLoss = better ? losses[c] : bestLoss;
      best.scale = better ? levels[c].scale : best.scale;
      best.zero = better ? levels[c].zero : best.zero;
    }
  }
  store(grid.scales.row(group) + column, best.scale, lanes);
  store(grid.zeros.row(group) + column, best.zero, lanes);
}

inline void searchGrid(const GridSearch& search, Index first, Index end) {
  for (Index group = 0; group < search.grid.scales.rows; group++) {
    for (Index column = first; column < end; column += kLanes) searchGroup(search, group, column, end - column);
  }
}

inline void snapScales(const Matrix& scales, const Grid& snapped, Index first, Index end) {
  for (Index group = 0; group < scales.rows; group++) {
    for (Index column = first; column < end; column += kLanes) {
      const Index lanes = end - column;
      const Floats scale = load(scales.row(group) + column, lanes);
      store(snapped.scales.row(group) + column,
            storableScale(snapped, loadRowScales(snapped, column, lanes), scale, false), lanes);
    }
  }
}

// Rounds the channels [firstChannel, endChannel), at most kLongestSpan of them.
template <GridKind kKind>
void roundChannels(const GridRounding& rounding, Index firstChannel, Index endChannel, Index column, Index lanes) {
  const Grid& grid = rounding.grid;
  const Floats rowScales = loadRowScales(grid, column, lanes);
  Floats errors[kLongestSpan];
  Levels levels{};
  for (Index k = firstChannel; k < endChannel; k++) {
    const Index group = rounding.groups[k];
    if (k == firstChannel || group != rounding.groups[k - 1]) {
      levels = levelsOf(grid, rowScales, load(grid.scales.row(group) + column, lanes, 1),
                        load(grid.zeros.row(group) + column, lanes));
    }
    const Floats weight = load(rounding.weights.row(k) + column, lanes);
    Floats target = weight;
    if (rounding.factor) {
      const float* factor = rounding.factor.row(k);
      Floats earlier{};
      for (Index j = 0; j < k; j++) earlier = multiplyAdd(splat(factor[j]), errors[j], earlier);
      target += earlier * (1 / factor[k]);
    }
    const Rounded rounded = nearest<kKind>(grid, levels, target);
    errors[k - firstChannel] = weight - rounded.value;
    if (rounding.codes) store(rounding.codes.row(k) + column, rounded.code, lanes);
    if (rounding.rounded) store(rounding.rounded.row(k) + column, rounded.value, lanes);
  }
}

inline void roundToGrid(const GridRounding& rounding, Index first, Index end) {
  // Without feedback, short runs of channels keep the rows being walked in the cache.
  const Index channels = rounding.weights.rows;
  const Index run = rounding.factor ? channels : 8;
  for (Index channel = 0; channel < channels; channel += run) {
    for (Index column = first; column < end; column += kLanes) {
      withKind(rounding.grid, [&](auto kind) {
        roundChannels<kind()>(rounding, channel, lesser(channel + run, channels), column, end - column);
      });
    }
  }
}

LOWBIT_END_ISA
