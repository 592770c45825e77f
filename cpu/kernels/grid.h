// Choosing uniform grids and rounding to them, one output channel to a lane.
#pragma once

#include "cpu/kernels/reductions.h"

namespace lowbit::LOWBIT_ISA {

// Keeps quotients defined where a group is all zeros.
constexpr float kSmallestStep = 0x1p-120F;

// The levels step * n, for whole n from `lowest` to `highest`. The code is n + zero.
struct Levels {
  Floats step;
  Floats zero;
  Floats lowest;
  Floats highest;

  LOWBIT_INLINE Floats nearest(Floats values) const { return roundEven(clamp(values / step, lowest, highest)); }
};

LOWBIT_INLINE Floats loadRowScales(const Grid& grid, Index column, Index lanes) {
  return grid.rowScales == nullptr ? Floats{} : load(grid.rowScales + column, lanes, 1);
}

LOWBIT_INLINE Levels levelsOf(const Grid& grid, Floats rowScales, Floats step, Floats zero) {
  Levels levels{step, zero, -zero, static_cast<float>((1 << grid.bits) - 1) - zero};
  if (grid.rowScales != nullptr) {
    // multiplier * n must fit INT8, so both bounds round toward zero.
    const Floats multiplier = clamp(roundEven(step / rowScales), splat(1), splat(128));
    levels.lowest = max(levels.lowest, toFloats(toInts(-128.0F / multiplier)));
    levels.highest = min(levels.highest, toFloats(toInts(127.0F / multiplier)));
  }
  return levels;
}

// The nearest step that the format can store, or with `upward` the nearest that clips nothing more.
LOWBIT_INLINE Floats storableStep(const Grid& grid, Floats rowScales, Floats step, bool upward) {
  if (grid.rowScales == nullptr) {
    return bitCast<Floats>((bitCast<Words>(max(step, splat(kSmallestStep))) + 0xffffU) & 0xffff0000U);
  }
  const Floats ratio = step / rowScales + (upward ? 0.499F : 0.0F);
  return rowScales * roundEven(clamp(ratio, splat(1), splat(static_cast<float>(256 >> grid.bits))));
}

constexpr int kTrials = 4;

// The losses of several candidate grids at once, since each alone is a chain of dependent operations.
inline void judgeLevels(const GridSearch& search, const Floats* held, Index first, Index count, Index column,
                        Index lanes, const Levels* levels, Floats* losses) {
  Floats sums[kTrials] = {};
  Floats errors[kLongestSpan][kTrials];
  for (Index k = 0; k < count; k++) {
    const Floats weight = k < kLongestSpan ? held[k] : load(search.weights.row(first + k) + column, lanes);
    if (search.metric == GridMetric::kWeightError) {
      unroll<kTrials>([&](auto c) LOWBIT_LAMBDA {
        const Floats error = weight - levels[c].nearest(weight) * levels[c].step;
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
      const Floats error = weight - levels[c].nearest(weight + earlier[c] * pull) * levels[c].step;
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
  const auto topCode = static_cast<float>((1 << grid.bits) - 1);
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

  const auto candidateLevels = [&](GridCandidate candidate) {
    const Floats full = search.symmetric ? max(high, -low) / ((topCode - 1) / 2) : high / topCode - low / topCode;
    const Floats step = storableStep(grid, rowScales, full * candidate.shrink, candidate.shrink >= 1);
    if (search.symmetric) return levelsOf(grid, rowScales, step, splat((topCode + 1) / 2));
    const Floats centred = topCode / 2 - candidate.shrink * (0.5F * low + 0.5F * high) / step;
    const Floats zero = roundEven(clamp(centred + candidate.zeroShift, Floats{}, splat(topCode)));
    return levelsOf(grid, rowScales, step, zero);
  };

  Levels best = candidateLevels(search.candidates[0]);
  Floats bestLoss = splat(kInfinity);
  for (Index next = 0; next < search.candidateCount && search.candidateCount > 1; next += kTrials) {
    Levels levels[kTrials];
    Floats losses[kTrials];
    for (int c = 0; c < kTrials; c++)
      levels[c] = candidateLevels(search.candidates[lesser(next + c, search.candidateCount - 1)]);
    judgeLevels(search, held, first, count, column, lanes, levels, losses);
    for (int c = 0; c < kTrials; c++) {
      const Ints better = losses[c] < bestLoss;
      bestLoss = better ? losses[c] : bestLoss;
      best.step = better ? levels[c].step : best.step;
      best.zero = better ? levels[c].zero : best.zero;
    }
  }
  store(grid.steps.row(group) + column, best.step, lanes);
  store(grid.zeros.row(group) + column, best.zero, lanes);
}

inline void searchGrid(const GridSearch& search, Index first, Index end) {
  for (Index group = 0; group < search.grid.steps.rows; group++) {
    for (Index column = first; column < end; column += kLanes) searchGroup(search, group, column, end - column);
  }
}

inline void snapSteps(const Matrix& steps, const Grid& snapped, Index first, Index end) {
  for (Index group = 0; group < steps.rows; group++) {
    for (Index column = first; column < end; column += kLanes) {
      const Index lanes = end - column;
      const Floats step = load(steps.row(group) + column, lanes);
      store(snapped.steps.row(group) + column,
            storableStep(snapped, loadRowScales(snapped, column, lanes), step, false), lanes);
    }
  }
}

// Rounds the channels [firstChannel, endChannel), at most kLongestSpan of them.
inline void roundChannels(const GridRounding& rounding, Index firstChannel, Index endChannel, Index column,
                          Index lanes) {
  const Grid& grid = rounding.grid;
  const Floats rowScales = loadRowScales(grid, column, lanes);
  Floats errors[kLongestSpan];
  Levels levels{};
  for (Index k = firstChannel; k < endChannel; k++) {
    const Index group = rounding.groups[k];
    if (k == firstChannel || group != rounding.groups[k - 1]) {
      levels = levelsOf(grid, rowScales, load(grid.steps.row(group) + column, lanes, 1),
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
    const Floats level = levels.nearest(target);
    errors[k - firstChannel] = weight - level * levels.step;
    if (rounding.codes) store(rounding.codes.row(k) + column, level + levels.zero, lanes);
    if (rounding.rounded) store(rounding.rounded.row(k) + column, level * levels.step, lanes);
  }
}

inline void roundToGrid(const GridRounding& rounding, Index first, Index end) {
  // Without feedback, short runs of channels keep the rows being walked in the cache.
  const Index channels = rounding.weights.rows;
  const Index run = rounding.factor ? channels : 8;
  for (Index channel = 0; channel < channels; channel += run) {
    for (Index column = first; column < end; column += kLanes) {
      roundChannels(rounding, channel, lesser(channel + run, channels), column, end - column);
    }
  }
}

}  // namespace lowbit::LOWBIT_ISA
