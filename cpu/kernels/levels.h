// The levels of one group's grid, one output channel to a lane, and rounding to them.
#pragma once

#include "cpu/kernels/minifloat.h"

LOWBIT_BEGIN_ISA

// Keeps quotients defined where a group is all zeros.
constexpr float kSmallestGroupScale = 0x1p-120F;

struct Levels {
  Floats scale;
  Floats zero;
  // Of code - zero, on a uniform grid.
  Floats lowest;
  Floats highest;
};

struct Rounded {
  Floats code;
  Floats value;
};

LOWBIT_INLINE Floats nearestE4m3(Floats values) {
  const Floats anchor = bitCast<Floats>(bitCast<Ints>(values) & 0x7f800000) * (1.5F * (1 << (23 - kE4m3MantissaBits)));
  return (values + anchor) - anchor;
}

template <GridKind kKind>
LOWBIT_INLINE Rounded nearest(const Grid& grid, const Levels& levels, Floats values) {
  const Floats unrounded = values / levels.scale;
  if constexpr (kKind == GridKind::kUniform) {
    const Floats n = roundEven(clamp(unrounded, levels.lowest, levels.highest));
    return {n + levels.zero, n * levels.scale};
  } else if constexpr (kKind == GridKind::kDualPrecision) {
    // The second rounding moves the levels, so the nearer whole number may have the farther one.
    const Floats below = max(roundEven(clamp(unrounded, levels.lowest, levels.highest) - 0.5F), levels.lowest);
    const Floats above = min(below + 1, levels.highest);
    const Floats low = nearestE4m3(below * levels.scale);
    const Floats high = nearestE4m3(above * levels.scale);
    const Ints up = high - values < values - low;
    return {(up ? above : below) + levels.zero, up ? high : low};
  } else if constexpr (kKind == GridKind::kMinifloat) {
    const Floats level = nearestOn(grid.floats, unrounded + levels.zero);
    return {toFloats(codeOfLevel(grid.bits, grid.floats.mantissaBits, level)), (level - levels.zero) * levels.scale};
  } else if constexpr (kKind == GridKind::kBlock) {
    const Floats code =
        roundEven(clamp(unrounded + levels.zero, Floats{}, splat(static_cast<float>((1 << grid.bits) - 1))));
    return {code, (code - levels.zero) * levels.scale};
  } else {
    static_assert(kKind == GridKind::kTable);
    const Floats twice = 2 * (unrounded + levels.zero);
    Ints code{};
    Floats level = splat(grid.table[0]);
    for (int next = 1; next < 1 << grid.bits; next++) {
      // A tie goes to the even code.
      const float between = grid.table[next - 1] + grid.table[next];
      const Ints past = next % 2 == 0 ? twice >= between : twice > between;
      code -= past;
      level = past ? splat(grid.table[next]) : level;
    }
    return {toFloats(code), (level - levels.zero) * levels.scale};
  }
}

template <class Body>
LOWBIT_INLINE void withKind(const Grid& grid, Body body) {
  switch (grid.kind) {
    case GridKind::kUniform:
      return body(std::integral_constant<GridKind, GridKind::kUniform>{});
    case GridKind::kDualPrecision:
      return body(std::integral_constant<GridKind, GridKind::kDualPrecision>{});
    case GridKind::kMinifloat:
      return body(std::integral_constant<GridKind, GridKind::kMinifloat>{});
    case GridKind::kTable:
      return body(std::integral_constant<GridKind, GridKind::kTable>{});
    case GridKind::kBlock:
      return body(std::integral_constant<GridKind, GridKind::kBlock>{});
  }
}

LOWBIT_INLINE Floats loadRowScales(const Grid& grid, Index column, Index lanes) {
  return grid.rowScales == nullptr ? Floats{} : load(grid.rowScales + column, lanes, 1);
}

LOWBIT_INLINE Levels levelsOf(const Grid& grid, Floats rowScales, Floats scale, Floats zero) {
  Levels levels{scale, zero, -zero, static_cast<float>((1 << grid.bits) - 1) - zero};
  // A level must fit its arithmetic, so both bounds round toward zero.
  const auto bound = [&](Floats below, Floats above) LOWBIT_LAMBDA {
    levels.lowest = max(levels.lowest, toFloats(toInts(below)));
    levels.highest = min(levels.highest, toFloats(toInts(above)));
  };
  if (grid.rowScales != nullptr) {
    const Floats multiplier = clamp(roundEven(scale / rowScales), splat(1), splat(128));
    bound(-128.0F / multiplier, 127.0F / multiplier);
  }
  // What passes the largest E4M3 value by 3% still rounds to it.
  if (grid.ceiling > 0) bound(-1.03F * grid.ceiling / scale, 1.03F * grid.ceiling / scale);
  return levels;
}

// The nearest scale that the format can store, or with `upward` the nearest that clips nothing more.
LOWBIT_INLINE Floats storableScale(const Grid& grid, Floats rowScales, Floats scale, bool upward) {
  if (grid.rowScales != nullptr) {
    const Floats ratio = scale / rowScales + (upward ? 0.499F : 0.0F);
    return rowScales * roundEven(clamp(ratio, splat(1), splat(static_cast<float>(256 >> grid.bits))));
  }
  const Floats positive = grid.ceiling > 0 ? clamp(scale, splat(kSmallestNormalE4m3), splat(grid.ceiling))
                                           : max(scale, splat(kSmallestGroupScale));
  if (grid.floatScales) return positive;
  return bitCast<Floats>((bitCast<Words>(positive) + (upward ? 0xffffU : 0x8000U)) & 0xffff0000U);
}

// The lowest and the highest level of a grid. A uniform one has a whole zero point.
struct LevelRange {
  float bottom;
  float top;
  bool uniform;
};

// The grid that covers `shrink` of the range from `low` to `high`, which includes zero.
LOWBIT_INLINE Levels candidateLevels(const Grid& grid, LevelRange range, bool symmetric, Floats rowScales, Floats low,
                                     Floats high, GridCandidate candidate) {
  const auto [bottom, top, uniform] = range;
  const float reach = uniform ? (top - 1) / 2 : top > -bottom ? top : -bottom;
  const Floats full = symmetric ? max(high, -low) / reach : high / (top - bottom) - low / (top - bottom);
  const Floats scale = storableScale(grid, rowScales, full * candidate.shrink, candidate.shrink >= 1);
  if (symmetric) return levelsOf(grid, rowScales, scale, splat(uniform ? (top + 1) / 2 : 0));
  const Floats centred = (bottom + top) / 2 - candidate.shrink * (0.5F * low + 0.5F * high) / scale;
  const Floats zero = uniform ? roundEven(clamp(centred + candidate.zeroShift, Floats{}, splat(top))) : centred;
  return levelsOf(grid, rowScales, scale, zero);
}

// The same for the grid of a GGUF block. A symmetric one gives its lowest code, which has no mirror, to the largest
// magnitude.
inline Levels blockLevels(const Grid& grid, bool symmetric, Index group, Index column, Index lanes, Floats low,
                          Floats high, GridCandidate candidate) {
  const auto top = static_cast<float>((1 << grid.bits) - 1);
  const auto inUnits = [&](const Matrix& units, Floats value, float least) LOWBIT_LAMBDA {
    const Floats unit = load(units.row(group) + column, lanes, 1);
    return unit * roundEven(clamp(value / unit, splat(least), splat(grid.mostUnits)));
  };
  Floats scale = candidate.shrink * (symmetric ? max(high, -low) / ((top + 1) / 2) : high / top - low / top);
  if (grid.scaleUnits) {
    scale = inUnits(grid.scaleUnits, scale, 1);
  } else {
    // Both a bfloat16 and a half, whose smallest values are multiples of 2^-24.
    const Floats small = roundEven(clamp(scale, splat(0x1p-24F), splat(0x1p-16F)) * 0x1p24F) * 0x1p-24F;
    scale = scale < 0x1p-16F ? small : storableScale(grid, Floats{}, scale, false);
  }
  if (symmetric) {
    // Such a grid has no zero to shift, so a shift turns it round.
    const Floats signedScale = high > -low ? -scale : scale;
    return levelsOf(grid, Floats{}, candidate.zeroShift > 0 ? -signedScale : signedScale, splat((top + 1) / 2));
  }
  const Floats offset = scale * (top / 2 + candidate.zeroShift) - candidate.shrink * (0.5F * low + 0.5F * high);
  return levelsOf(grid, Floats{}, scale, (grid.offsetUnits ? inUnits(grid.offsetUnits, offset, 0) : offset) / scale);
}

LOWBIT_END_ISA
