// Viterbi's search on a trellis, with an output channel in each 16-bit lane, so that nothing crosses lanes.
//
// A state's cost carries in its low bits the code that its best branch dropped. One minimum then gives both.
//
// Error feedback needs the errors of the earlier steps, which are not final until the span ends. So every few steps the
// best path so far is traced back, and its errors move the next targets.
#pragma once

#include "cpu/kernels/codes.h"

LOWBIT_BEGIN_ISA

template <int kBits>
class TrellisSearcher {
 public:
  TrellisSearcher(const TrellisSpan& span, Index column, Index channels, std::uint8_t* scratch)
      : span_(span),
        column_(column),
        channels_(channels),
        distances_(reinterpret_cast<Pairs*>(scratch)),
        costs_(distances_ + kTrellisLevels),
        nextCosts_(costs_ + kStates),
        dropped_(reinterpret_cast<HalfBytes*>(nextCosts_ + kStates)) {}

  void run() {
    const Index count = span_.targets.rows;
    start();
    for (Index step = 0; step < count; step++) {
      if (span_.factor && step > 0 && step % kTraceEvery == 0) traceBack(step);
      advance(step, movedTargets(step));
    }
    for (Index step = 0; step < span_.ahead.rows; step++) advance(count + step, inLevels(span_.ahead.row(step)));
    traceBack(count + span_.ahead.rows);
    finish();
  }

 private:
  using Shorts = std::int16_t __attribute__((vector_size(kVectorBytes)));
  using HalfBytes = std::uint8_t __attribute__((vector_size(kVectorBytes / 2)));
  static constexpr int kChannels = 2 * kLanes;
  static constexpr int kCodes = 1 << kBits;
  static constexpr int kStates = trellisStates(kBits);
  static constexpr Index kSteps = kLongestSpan + kTrellisLookahead;
  static constexpr Index kTraceEvery = 8;
  static constexpr auto kCostBits = static_cast<std::uint16_t>(-kCodes);
  // A cost and a distance each stay below this, so that their sum fits.
  static constexpr std::uint16_t kCeiling = 0x7fff;

  struct Channels {
    Floats halves[2];
  };

  Index lanesOf(Index half) const { return greater(0, channels_ - half * kLanes); }

  Channels loadChannels(const float* row) const {
    return {{load(row + column_, lanesOf(0)), lanesOf(1) > 0 ? load(row + column_ + kLanes, lanesOf(1)) : Floats{}}};
  }

  Channels inLevels(const float* row) const {
    Channels values = loadChannels(row);
    unroll<2>([&](auto half) LOWBIT_LAMBDA {
      const Floats scales = scales_.halves[half];
      values.halves[half] = (scales > 0 ? values.halves[half] / scales : Floats{}) + kTrellisZero;
    });
    return values;
  }

  void start() {
    scales_ = loadChannels(span_.scales);
    for (Index step = 0; step < span_.targets.rows; step++) targets_[step] = inLevels(span_.targets.row(step));
    const int free = span_.starts != nullptr ? kTrellisStarts : 0;
    for (int state = 0; state < kStates; state++) costs_[state] = state < free ? Pairs{} : kCeiling + Pairs{};
    for (int lane = 0; lane < kChannels && free == 0; lane++) costs_[firstState(lane)][lane] = 0;
  }

  int firstState(int lane) const {
    if (span_.starts != nullptr) return starts_[lane] % kTrellisStarts;
    const float state = lane < channels_ ? span_.states[column_ + lane] : 0;
    return state > 0 && state < kStates ? static_cast<int>(state) : 0;
  }

  // Until a step is traced, its error is taken to be the one that leaves its row of factor * errors at zero.
  Channels movedTargets(Index step) {
    if (!span_.factor) return targets_[step];
    const float* row = span_.factor.row(step);
    Floats sums[2][2] = {};
    for (Index j = 0; j < step; j += 2) {
      unroll<2, 2>([&](auto turn, auto half) LOWBIT_LAMBDA {
        if (j + turn < step)
          sums[turn][half] = multiplyAdd(splat(row[j + turn]), errors_[j + turn].halves[half], sums[turn][half]);
      });
    }
    Channels moved{};
    unroll<2>([&](auto half) LOWBIT_LAMBDA {
      errors_[step].halves[half] = -(sums[0][half] + sums[1][half]) / row[step];
      moved.halves[half] = targets_[step].halves[half] - errors_[step].halves[half];
    });
    return moved;
  }

  // A level is kCodes units, which makes the usual error about 19 at any width. Squares give way to a slope at five
  // times that, so that a target which no path comes near is still approached.
  void measureDistances(const Channels& targets) {
    Shorts fixed{};
    unroll<2>([&](auto half) LOWBIT_LAMBDA {
      const Ints own = toInts(roundEven(clamp(targets.halves[half], Floats{}, splat(kTrellisLevels - 1)) * kCodes));
      for (int lane = 0; lane < kLanes; lane++) fixed[half * kLanes + lane] = static_cast<std::int16_t>(own[lane]);
    });
    for (int level = 0; level < kTrellisLevels; level++, fixed -= std::int16_t{kCodes}) {
      const auto gap = bitCast<Pairs>(max(fixed, -fixed));
      const Pairs near = min(gap, 100 + Pairs{});
      distances_[level] = (near * near + 16 * min(gap - near, 1400 + Pairs{})) & kCostBits;
    }
  }

  // States that differ only in their oldest code lead to the same kCodes states.
  void advance(Index step, const Channels& targets) {
    constexpr int kGroups = kStates / kCodes;
    measureDistances(targets);
    const auto* distances = reinterpret_cast<const std::uint8_t*>(distances_);
    const std::uint16_t* branch = span_.branches;
    const Pairs* costs = costs_;
    Pairs* next = nextCosts_;
    HalfBytes* dropped = dropped_ + step * kStates;
    const Pairs floor = least_ & kCostBits;
    Pairs least = ~Pairs{};
    for (int group = 0; group < kGroups; group++) {
      Pairs before[kCodes];
      unroll<kCodes>([&](auto oldest) LOWBIT_LAMBDA {
        const Pairs cost = min(costs[oldest * kGroups + group] - floor, kCeiling + Pairs{});
        before[oldest] = (cost & kCostBits) | static_cast<std::uint16_t>(oldest);
      });
      for (int code = 0; code < kCodes; code++, branch += kCodes) {
        Pairs best = before[0] + loadAs<Pairs>(distances + branch[0]);
        unroll<kCodes - 1>(
            [&](auto i) LOWBIT_LAMBDA { best = min(best, before[i + 1] + loadAs<Pairs>(distances + branch[i + 1])); });
        *next++ = best;
        *dropped++ = __builtin_convertvector(best, HalfBytes);
        least = min(least, best);
      }
    }
    least_ = least;
    std::swap(costs_, nextCosts_);
  }

  // The codes and errors of the steps before `end`, on the path that is best after them. It stops where every lane has
  // joined the path that it traced last.
  void traceBack(Index end) {
    Pairs best{};
    for (int state = 0; state < kStates; state++)
      best = costs_[state] == least_ ? static_cast<std::uint16_t>(state) + Pairs{} : best;
    std::uint16_t states[kChannels];
    storeAs(states, best);
    for (Index step = end - 1; step >= 0; step--) {
      if (step < traced_ && std::memcmp(states, path_[step], sizeof states) == 0) break;
      std::memcpy(path_[step], states, sizeof states);
      const auto* dropped = reinterpret_cast<const std::uint8_t*>(dropped_ + step * kStates);
      float levels[kChannels];
      for (int lane = 0; lane < kChannels; lane++) {
        const int window = (dropped[states[lane] * kChannels + lane] & (kCodes - 1)) * kStates + states[lane];
        levels[lane] = span_.levels[window];
        states[lane] = window >> kBits;
      }
      if (step == 0) std::memcpy(starts_, states, sizeof states);
      if (step >= span_.targets.rows) continue;
      unroll<2>([&](auto half) LOWBIT_LAMBDA {
        errors_[step].halves[half] = targets_[step].halves[half] - load(levels + half * kLanes);
      });
    }
    traced_ = end;
  }

  // Decoded from the true first state, which a path of saturated costs may not have come from.
  void finish() const {
    int states[kChannels];
    for (int lane = 0; lane < channels_; lane++) states[lane] = firstState(lane);
    for (int lane = 0; lane < channels_ && span_.starts != nullptr; lane++)
      span_.starts[column_ + lane] = static_cast<float>(states[lane]);
    for (Index step = 0; step < span_.targets.rows; step++) {
      for (int lane = 0; lane < channels_; lane++) {
        const int code = path_[step][lane] % kCodes;
        const int window = states[lane] << kBits | code;
        const auto level = static_cast<float>(span_.levels[window] - kTrellisZero);
        span_.codes.row(step)[column_ + lane] = static_cast<float>(code);
        span_.rounded.row(step)[column_ + lane] = level * span_.scales[column_ + lane];
        states[lane] = window % kStates;
      }
    }
    for (int lane = 0; lane < channels_; lane++) span_.states[column_ + lane] = static_cast<float>(states[lane]);
  }

  Channels scales_{};
  // In levels, plus kTrellisZero.
  Channels targets_[kLongestSpan];
  Channels errors_[kLongestSpan];
  Pairs least_{};
  // The state after each step, for the first `traced_`.
  std::uint16_t path_[kSteps][kChannels];
  std::uint16_t starts_[kChannels];
  Index traced_ = 0;
  const TrellisSpan& span_;
  Index column_;
  Index channels_;
  Pairs* distances_;
  Pairs* costs_;
  Pairs* nextCosts_;
  HalfBytes* dropped_;
};

inline void searchTrellis(const TrellisSpan& span, Index first, Index end, std::uint8_t* scratch) {
  withBits<kMostTrellisBits>(span.bits, [&](auto bits) {
    for (Index column = first; column < end; column += Index{2} * kLanes)
      TrellisSearcher<decltype(bits)::value>(span, column, lesser(Index{2} * kLanes, end - column), scratch).run();
  });
}

LOWBIT_END_ISA
