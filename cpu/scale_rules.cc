#include "cpu/scale_rules.h"

#include <algorithm>
#include <cmath>

#include "cpu/optimal_scale.h"
#include "lib/core/failure.h"

namespace lowbit {
namespace {

// value = scale * (level - zero)
struct Fit {
  double scale;
  double zero;
};

// Sums over values w and their nearest levels c.
struct Moments {
  double count = 0;
  double w = 0;
  double c = 0;
  double wc = 0;
  double cc = 0;
};

// One group. Its values are sorted, with running sums, so that rounding them all takes a search for each level.
class Fitter {
 public:
  explicit Fitter(const ScaleProblem& problem) : problem_(problem), levels_(problem.levels) {}

  Fit fit(Index first, Index end, Index column) {
    gather(first, end, column);
    const bool moves = problem_.zeroRule != ZeroRule::kFixed;
    const Fit full = minMax(moves);
    if (full.scale == 0) return {0, problem_.zero};
    switch (problem_.rule) {
      case FitRule::kMinMax:
        return storable(full);
      case FitRule::kGridSearch:
        return shrink(storable(full));
      case FitRule::kAnalytic:
        return storable(analytic(moves));
      case FitRule::kIterative:
        // The paper starts Gaussian values from the analytic grid, and evenly spread ones from min-max.
        return better(converge(analytic(moves), moves), converge(full, moves));
      case FitRule::kOptimal:
        return optimal(problem_.zeroRule == ZeroRule::kWhole ? storable(full) : analytic(moves));
    }
    __builtin_unreachable();
  }

 private:
  static constexpr int kMostIterations = 1000;
  static constexpr int kShrinks = 64;

  void gather(Index first, Index end, Index column) {
    samples_.clear();
    for (Index row = first; row < end; row++) {
      samples_.push_back({problem_.values.row(row)[column], problem_.counts == nullptr ? 1 : problem_.counts[row]});
      require(std::isfinite(samples_.back().value) && samples_.back().count > 0, "finite values to fit a grid to");
    }
    std::sort(samples_.begin(), samples_.end());
    before_.assign(1, {0, 0});
    for (const auto [value, count] : samples_) {
      before_.push_back({before_.back().value + count * value, before_.back().count + count});
    }
  }

  double middle() const { return (levels_.front() + levels_.back()) / 2; }
  double mean() const { return before_.back().value / before_.back().count; }

  Fit minMax(bool moves) const {
    const double low = std::min(samples_.front().value, 0.0);
    const double high = std::max(samples_.back().value, 0.0);
    if (!moves) return {std::max(high, -low) / (levels_.back() - problem_.zero), problem_.zero};
    const double scale = (high - low) / (levels_.back() - levels_.front());
    return {scale, levels_.front() - low / scale};
  }

  // StatQAT's algorithm 2.
  Fit analytic(bool moves) const {
    const double centre = moves ? mean() : 0;
    double squares = 0;
    for (const auto [value, count] : samples_) squares += count * (value - centre) * (value - centre);
    // A grid much narrower than its distance from zero would have a zero that neither a code nor a float holds.
    const double narrowest =
        std::abs(centre) / (levels_.back() - levels_.front()) * (problem_.zeroRule == ZeroRule::kWhole ? 2 : 0.01);
    const double scale = std::max(problem_.gaussianScale * std::sqrt(squares / before_.back().count), narrowest);
    return {scale, moves ? middle() - centre / scale : problem_.zero};
  }

  Moments round(Fit fit) const {
    Moments sums{before_.back().count, before_.back().value};
    auto from = samples_.begin();
    for (std::size_t k = 0; k < levels_.size(); k++) {
      const auto to = k + 1 == levels_.size()
                          ? samples_.end()
                          : std::upper_bound(from, samples_.end(),
                                             Sample{fit.scale * ((levels_[k] + levels_[k + 1]) / 2 - fit.zero), 0});
      const Sample& start = before_[from - samples_.begin()];
      const Sample& stop = before_[to - samples_.begin()];
      const double c = levels_[k] - fit.zero;
      sums.c += c * (stop.count - start.count);
      sums.cc += c * c * (stop.count - start.count);
      sums.wc += c * (stop.value - start.value);
      from = to;
    }
    return sums;
  }

  // StatQAT's algorithm 1, until nothing moves: round, then fit the grid to the codes by least squares.
  Fit iterate(Fit fit, bool moves) const {
    for (int iteration = 0; iteration < kMostIterations; iteration++) {
      const Moments sums = round(fit);
      const double meanLevel = moves ? sums.c / sums.count : 0;
      const double spread = sums.cc - meanLevel * sums.c;
      const double scale = (sums.wc - meanLevel * sums.w) / spread;
      if (spread <= 1e-9 * sums.cc || !(scale > 0)) break;
      const Fit next{scale, moves ? fit.zero + meanLevel - mean() / scale : fit.zero};
      const bool still = std::abs(next.scale / fit.scale - 1) < 1e-9 && std::abs(next.zero - fit.zero) < 1e-9;
      fit = next;
      if (still) break;
    }
    return fit;
  }

  Fit storable(Fit fit) const {
    if (problem_.zeroRule != ZeroRule::kWhole) return fit;
    return {fit.scale, std::clamp(std::nearbyint(fit.zero), levels_.front(), levels_.back())};
  }

  Fit converge(Fit start, bool moves) const { return iterate(storable(iterate(start, moves)), false); }

  // By how much rounding leaves less squared error than zeros would.
  double gainOf(Fit fit) const {
    const Moments sums = round(fit);
    return fit.scale * (2 * sums.wc - fit.scale * sums.cc);
  }

  Fit better(Fit first, Fit second) const { return gainOf(second) > gainOf(first) ? second : first; }

  Fit shrink(Fit full) const {
    Fit best = full;
    for (int part = kShrinks - 1; part > 0; part--) best = better(best, {full.scale * part / kShrinks, full.zero});
    return best;
  }

  // A free zero stays on the mean. Any other keeps its level.
  Fit optimal(Fit start) {
    const bool free = problem_.zeroRule == ZeroRule::kFree;
    const double centre = free ? mean() : 0;
    for (Sample& sample : samples_) sample.value -= centre;
    std::vector<double> entries = levels_;
    for (double& entry : entries) entry -= free ? middle() : start.zero;
    const double scale = bestScale(samples_, entries);
    if (scale <= 0 || (free && scale < 1e-3 * start.scale)) return start;
    return {scale, free ? middle() - centre / scale : start.zero};
  }

  const ScaleProblem& problem_;
  const std::vector<double>& levels_;
  std::vector<Sample> samples_;
  // The sums of the values and of the counts before each sample.
  std::vector<Sample> before_;
};

}  // namespace

void fitGrids(Backend& backend, const ScaleProblem& problem) {
  const std::vector<double>& levels = problem.levels;
  require(
      levels.size() >= 2 && std::isfinite(levels.back() - levels.front()) &&
          std::adjacent_find(levels.begin(), levels.end(), [](double a, double b) { return !(a < b); }) == levels.end(),
      "levels that rise");
  // Neighbouring columns share cache lines.
  constexpr Index kColumns = 16;
  const Index runs = ceilDiv(problem.values.columns, kColumns);
  backend.forEachThatMayThrow(problem.scales.rows * runs, [&](Index task, int /*thread*/) {
    const Index group = task / runs;
    const Index first = group * problem.groupSize;
    const Index firstColumn = task % runs * kColumns;
    Fitter fitter(problem);
    for (Index column = firstColumn; column < lesser(firstColumn + kColumns, problem.values.columns); column++) {
      const Fit fit = fitter.fit(first, lesser(first + problem.groupSize, problem.values.rows), column);
      problem.scales.row(group)[column] = static_cast<float>(fit.scale);
      problem.zeros.row(group)[column] = static_cast<float>(fit.zero);
    }
  });
}

void countValues(const Matrix& values, Index groupSize, const Matrix& scales, const Matrix& zeros, double* counts) {
  for (Index row = 0; row < values.rows; row++) {
    const Index group = row / groupSize;
    for (Index column = 0; column < values.columns; column++) {
      float value = values.row(row)[column];
      if (scales)
        value = scales.row(group)[column] > 0 ? value / scales.row(group)[column] + zeros.row(group)[column] : 0;
      counts[(bitCast<std::uint32_t>(value) + (1U << (kHistogramShift - 1))) >> kHistogramShift]++;
    }
  }
}

}  // namespace lowbit
