// The work on one row that only training does.
#pragma once

#include "cpu/kernels/elementwise.h"
#include "cpu/kernels/minifloat.h"
#include "cpu/kernels/reductions.h"

LOWBIT_BEGIN_ISA

struct Tangent {
  Floats value;
  Floats slope;
};

// x * sigmoid(u), given u and its derivative.
LOWBIT_INLINE Tangent gatedBySigmoid(Floats x, Floats u, Floats uSlope) {
  const Floats sigmoid = 1.0F / (1.0F + exp(-u));
  return {x * sigmoid, sigmoid + x * sigmoid * (1.0F - sigmoid) * uSlope};
}

LOWBIT_INLINE Tangent tangentOf(Activation function, Floats x) {
  if (function == Activation::kRelu) return {max(Floats{}, x), x > 0 ? splat(1) : Floats{}};
  if (function == Activation::kSilu) return gatedBySigmoid(x, x, splat(1));
  if (function == Activation::kTanh) {
    const Floats value = hyperbolicTangent(x);
    return {value, 1.0F - value * value};
  }
  if (function == Activation::kSigmoid) {
    const Floats value = 1.0F / (1.0F + exp(-x));
    return {value, value * (1.0F - value)};
  }
  if (function == Activation::kGeluTanh) {
    const Floats cubic = 0.044715F * x * x;
    return gatedBySigmoid(x, 1.59576912F * x * (1.0F + cubic), 1.59576912F * (1.0F + 3.0F * cubic));
  }
  const Floats cdf = normalCdf(x);
  return {x * cdf, cdf + 0.39894228F * x * exp(-0.5F * x * x)};
}

inline void clampedGateGradient(const ActivationGradient& row) {
  const Floats limit = splat(row.clamped.limit);
  forVectors(row.count, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    const Floats x = load(row.input + i, lanes);
    const Floats y = load(row.factor + i, lanes);
    const Floats given = load(row.gradient + i, lanes);
    const Tangent tangent = gatedBySigmoid(min(limit, x), row.clamped.slope * min(limit, x), splat(row.clamped.slope));
    store(row.inputGradient + i, x > limit ? Floats{} : given * tangent.slope * (clamp(y, -limit, limit) + 1.0F),
          lanes);
    store(row.factorGradient + i, abs(y) > limit ? Floats{} : given * tangent.value, lanes);
  });
}

inline void activationGradient(const ActivationGradient& row) {
  if (row.clamped) return clampedGateGradient(row);
  forVectors(row.count, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    const Tangent tangent = tangentOf(row.function, load(row.input + i, lanes));
    const Floats given = load(row.gradient + i, lanes);
    const Floats ofInput = given * tangent.slope;
    store(row.inputGradient + i, row.factor == nullptr ? ofInput : ofInput * load(row.factor + i, lanes), lanes);
    if (row.factor != nullptr) store(row.factorGradient + i, given * tangent.value, lanes);
  });
}

LOWBIT_INLINE Floats nearestLevel(const RowGrid& grid, Floats values) {
  const Floats unrounded = values / grid.scale + grid.zero;
  if (grid.floats) return nearestOn(grid.floats, unrounded);
  const auto top = static_cast<float>((1 << grid.bits) - 1);
  return 2 * roundEven(clamp(0.5F * (unrounded + top), Floats{}, splat(top))) - top;
}

inline RowSums measureRow(RowMeasure measure, const RowGrid& grid, const float* values, Index count) {
  const RowGrid held = grid;
  Floats sums[4] = {};
  if (measure == RowMeasure::kRange) {
    forVectors(count, [&](Index i, Index lanes) LOWBIT_LAMBDA {
      sums[0] = min(sums[0], load(values + i, lanes));
      sums[1] = max(sums[1], load(values + i, lanes));
    });
    return {-maxOf(-sums[0]), maxOf(sums[1])};
  }
  forVectors(count, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    const Floats given = load(values + i, lanes);
    sums[0] += given;
    if (measure == RowMeasure::kMoments) {
      sums[1] = multiplyAdd(given, given, sums[1]);
      return;
    }
    const Floats levels = laneIndices() < static_cast<int>(lanes) ? nearestLevel(held, given) : Floats{};
    sums[1] = multiplyAdd(given, levels, sums[1]);
    sums[2] += levels;
    sums[3] = multiplyAdd(levels, levels, sums[3]);
  });
  return {sumOf(sums[0]), sumOf(sums[1]), sumOf(sums[2]), sumOf(sums[3])};
}

inline void roundRow(const RowGrid& grid, const float* values, Index count, float* rounded, std::int8_t* codes) {
  const RowGrid held = grid;
  forVectors(count, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    const Floats levels = nearestLevel(held, load(values + i, lanes));
    store(rounded + i, (levels - held.zero) * held.scale, lanes);
    const Ints own = held.floats ? codeOfLevel(held.bits, held.floats.mantissaBits, levels)
                                 : (toInts(levels) + (1 << held.bits)) >> 1;
    storeBytes(codes + i, own - 128);
  });
}

LOWBIT_END_ISA
