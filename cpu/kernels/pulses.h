// Pulse search, one vector to a lane.
//
// The targets are scaled so that their magnitudes sum to the count, and rounded with error feedback. That misses
// the count by a few pulses, and differently for every multiplier. So several multipliers are tried, and the best is
// then mended a pulse at a time, where that costs least.
#pragma once

#include "cpu/kernels/reductions.h"

LOWBIT_BEGIN_ISA

class PulseSearcher {
 public:
  PulseSearcher(const PulseSearch& search, Index column, Index lanes)
      : search_(search),
        size_(search.targets.rows),
        count_(static_cast<float>(search.count)),
        column_(column),
        lanes_(lanes) {}

  void run() {
    const Floats unit = normalise();
    Floats multiplier = splat(1);
    for (int round = 0; round < (search_.factor ? 4 : 2); round++) multiplier = tryAround(multiplier);
    mend();

    Floats products{};
    Floats squares{};
    for (Index k = 0; k < size_; k++) {
      const Floats weighted = timesFactor(k, pulses_);
      products = multiplyAdd(weighted, timesFactor(k, targets_), products);
      squares = multiplyAdd(weighted, weighted, squares);
      store(search_.pulses.row(k) + column_, pulses_[k], lanes_);
    }
    store(search_.gains + column_, max(products / squares, Floats{}) * unit, lanes_);
  }

 private:
  static constexpr int kMultipliers = 4;
  // What a missing pulse costs to mend, in squared pulses. Rounding itself costs 1/12 for each entry.
  static constexpr float kMendingCost = 0.4F;

  float diagonal(Index k) const { return search_.factor ? search_.factor.row(k)[k] : 1; }

  Floats timesFactor(Index k, const Floats* values) const {
    if (!search_.factor) return values[k];
    const float* factor = search_.factor.row(k);
    Floats sums[2] = {};
    for (Index j = 0; j < k; j += 2) {
      sums[0] = multiplyAdd(splat(factor[j]), values[j], sums[0]);
      sums[1] = multiplyAdd(splat(factor[j + 1]), values[j + 1], sums[1]);
    }
    return k % 2 == 0 ? multiplyAdd(splat(factor[k]), values[k], sums[0] + sums[1]) : sums[0] + sums[1];
  }

  // Returns what one pulse stands for. Targets without a direction get an even one, and a unit that is 0 or not finite.
  Floats normalise() {
    Floats total{};
    for (Index k = 0; k < size_; k++) {
      targets_[k] = load(search_.targets.row(k) + column_, lanes_);
      total += abs(targets_[k]);
    }
    const Ints usable = (total > 1e-33F) & (total < kInfinity);
    for (Index k = 0; k < size_; k++) {
      targets_[k] = usable ? targets_[k] * (count_ / total) : splat(count_ / static_cast<float>(size_));
      pulses_[k] = Floats{};
      meanCurvature_ += diagonal(k) * diagonal(k) / static_cast<float>(size_);
    }
    return usable ? total / count_ : total * 0;
  }

  // Keeps the best result so far, and returns the multiplier that should come nearest to the count.
  Floats tryAround(Floats centre) {
    const auto cap = static_cast<float>(search_.cap);
    Floats multipliers[kMultipliers];
    for (int c = 0; c < kMultipliers; c++)
      multipliers[c] = centre * (1 + (static_cast<float>(c) - 1.5F) * 0.7F / (count_ + 2));
    Floats errors[kLongestSpan][kMultipliers];
    Floats losses[kMultipliers] = {};
    Floats totals[kMultipliers] = {};
    for (Index k = 0; k < size_; k++) {
      Floats earlier[kMultipliers] = {};
      const float* factor = search_.factor ? search_.factor.row(k) : nullptr;
      for (Index j = 0; factor != nullptr && j < k; j++) {
        unroll<kMultipliers>(
            [&](auto c) LOWBIT_LAMBDA { earlier[c] = multiplyAdd(splat(factor[j]), errors[j][c], earlier[c]); });
      }
      const float own = diagonal(k);
      unroll<kMultipliers>([&](auto c) LOWBIT_LAMBDA {
        const Floats target = targets_[k] * multipliers[c];
        const Floats pulses = roundEven(clamp(target + earlier[c] * (1 / own), splat(-cap), splat(cap)));
        errors[k][c] = target - pulses;
        const Floats residual = earlier[c] + own * errors[k][c];
        losses[c] = multiplyAdd(residual, residual, losses[c]);
        totals[c] += abs(pulses);
      });
    }
    Floats next{};
    for (int c = 0; c < kMultipliers; c++) {
      const Floats loss =
          (losses[c] + kMendingCost * meanCurvature_ * abs(totals[c] - count_)) / (multipliers[c] * multipliers[c]);
      const Ints better = loss < bestLoss_;
      bestLoss_ = better ? loss : bestLoss_;
      multiplier_ = better ? multipliers[c] : multiplier_;
      missing_ = better ? count_ - totals[c] : missing_;
      for (Index k = 0; k < size_; k++)
        pulses_[k] = better ? roundEven(targets_[k] * multipliers[c] - errors[k][c]) : pulses_[k];
      next += multipliers[c] * clamp(count_ / totals[c], splat(0.5F), splat(2)) / kMultipliers;
    }
    return next;
  }

  // Moving entry k by m changes the loss by curvature[k] - 2 m slope[k].
  void mend() {
    float curvatures[kLongestSpan];
    for (Index k = 0; k < size_; k++) curvatures[k] = diagonal(k) * diagonal(k);
    for (Index k = 0; search_.factor && k < size_; k++) {
      for (Index j = 0; j < k; j++) curvatures[j] += search_.factor.row(k)[j] * search_.factor.row(k)[j];
    }
    for (auto moves = static_cast<Index>(maxOf(abs(missing_))); moves > 0; moves--) {
      Floats errors[kLongestSpan];
      Floats slopes[kLongestSpan];
      for (Index k = 0; k < size_; k++) {
        errors[k] = targets_[k] * multiplier_ - pulses_[k];
        const Floats residual = timesFactor(k, errors);
        slopes[k] = diagonal(k) * residual;
        const float* factor = search_.factor ? search_.factor.row(k) : nullptr;
        for (Index j = 0; factor != nullptr && j < k; j++)
          slopes[j] = multiplyAdd(splat(factor[j]), residual, slopes[j]);
      }
      const Ints adds = missing_ > 0;
      Floats least = splat(kInfinity);
      Floats chosenMove{};
      Ints chosen{};
      for (Index k = 0; k < size_; k++) {
        const Floats outward = (pulses_[k] == 0 ? slopes[k] : pulses_[k]) < 0 ? splat(-1) : splat(1);
        const Floats move = adds ? outward : -outward;
        const Floats cost = curvatures[k] - 2 * move * slopes[k];
        const Ints allowed = adds ? abs(pulses_[k]) < static_cast<float>(search_.cap) : pulses_[k] != 0;
        const Ints better = allowed & (cost < least) & (missing_ != 0);
        least = better ? cost : least;
        chosenMove = better ? move : chosenMove;
        chosen = better ? static_cast<int>(k) + Ints{} : chosen;
      }
      for (int lane = 0; lane < kLanes; lane++) pulses_[chosen[lane]][lane] += chosenMove[lane];
      missing_ -= adds ? abs(chosenMove) : -abs(chosenMove);
    }
  }

  Floats targets_[kLongestSpan];
  Floats pulses_[kLongestSpan];
  // Of the best multiplier so far.
  Floats bestLoss_ = splat(kInfinity);
  Floats multiplier_ = splat(1);
  Floats missing_{};
  const PulseSearch& search_;
  Index size_;
  float count_;
  float meanCurvature_ = 0;
  Index column_;
  Index lanes_;
};

inline void searchPulses(const PulseSearch& search, Index first, Index end) {
  for (Index column = first; column < end; column += kLanes) PulseSearcher(search, column, end - column).run();
}

LOWBIT_END_ISA
