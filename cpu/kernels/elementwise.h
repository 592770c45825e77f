// Norms, activation functions and other work on one row.
#pragma once

#include "cpu/simd/common.h"

LOWBIT_BEGIN_ISA

inline void normalize(const NormOp& op, const float* input, float* output) {
  const auto size = static_cast<float>(op.size);
  float mean = 0;
  if (op.centered) {
    Floats sums{};
    forVectors(op.size, [&](Index i, Index lanes) LOWBIT_LAMBDA { sums += load(input + i, lanes); });
    mean = sumOf(sums) / size;
  }
  Floats squares{};
  forVectors(op.size, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    const Floats deviation = load(input + i, lanes, mean) - mean;
    squares = multiplyAdd(deviation, deviation, squares);
  });
  const float scale = 1 / __builtin_sqrtf(sumOf(squares) / size + op.epsilon);
  forVectors(op.size, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    const Floats normalized = (load(input + i, lanes) - mean) * scale;
    const Floats scaled = op.weight == nullptr ? normalized : normalized * load(op.weight + i, lanes);
    store(output + i, op.bias == nullptr ? scaled : scaled + load(op.bias + i, lanes), lanes);
  });
}

// The normal distribution function, by formula 7.1.26 of Abramowitz and Stegun (error below 1.5e-7).
LOWBIT_INLINE Floats normalCdf(Floats x) {
  const Floats z = abs(x) * 0.70710678F;
  const Floats t = 1.0F / multiplyAdd(z, splat(0.3275911F), splat(1));
  Floats series = splat(1.061405429F);
  series = multiplyAdd(series, t, splat(-1.453152027F));
  series = multiplyAdd(series, t, splat(1.421413741F));
  series = multiplyAdd(series, t, splat(-0.284496736F));
  series = multiplyAdd(series, t, splat(0.254829592F));
  const Floats tail = 0.5F * series * t * exp(-z * z);
  return x < 0 ? tail : 1.0F - tail;
}

// Near 0 the quotient would lose its digits to cancellation, so the series takes over.
LOWBIT_INLINE Floats hyperbolicTangent(Floats x) {
  const Floats decay = exp(-2.0F * abs(x));
  const Floats magnitude = (1.0F - decay) / (1.0F + decay);
  const Floats square = x * x;
  const Floats series = x + x * square * (-1.0F / 3 + square * (2.0F / 15 - square * (17.0F / 315)));
  return abs(x) < 0.2F ? series : (x < 0 ? -magnitude : magnitude);
}

template <class Function>
LOWBIT_INLINE void applyActivation(const float* input, const float* factor, float* output, Index count,
                                   Function function) {
  forVectors(count, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    const Floats result = function(load(input + i, lanes));
    store(output + i, factor == nullptr ? result : result * load(factor + i, lanes), lanes);
  });
}

inline void activate(Activation function, const float* input, const float* factor, float* output, Index count) {
  switch (function) {
    case Activation::kGelu:
      applyActivation(input, factor, output, count, [&](Floats x) LOWBIT_LAMBDA { return x * normalCdf(x); });
      break;
    case Activation::kGeluTanh:
      // (1 + tanh(u)) / 2 = 1 / (1 + exp(-2u)), with u = sqrt(2 / pi) * (x + 0.044715 x^3).
      applyActivation(input, factor, output, count, [&](Floats x) LOWBIT_LAMBDA {
        return x / (1.0F + exp(-1.59576912F * x * multiplyAdd(x * x, splat(0.044715F), splat(1))));
      });
      break;
    case Activation::kRelu:
      applyActivation(input, factor, output, count, [&](Floats x) LOWBIT_LAMBDA { return max(Floats{}, x); });
      break;
    case Activation::kSilu:
      applyActivation(input, factor, output, count, [&](Floats x) LOWBIT_LAMBDA { return x / (1.0F + exp(-x)); });
      break;
    case Activation::kTanh:
      applyActivation(input, factor, output, count, [&](Floats x) LOWBIT_LAMBDA { return hyperbolicTangent(x); });
      break;
    case Activation::kSigmoid:
      applyActivation(input, factor, output, count, [&](Floats x) LOWBIT_LAMBDA { return 1.0F / (1.0F + exp(-x)); });
      break;
  }
}

// The limits come first in min and max, so that NaN stays NaN.
inline void clampedGate(ClampedGate gate, const float* input, const float* factor, float* output, Index count) {
  const Floats limit = splat(gate.limit);
  forVectors(count, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    const Floats x = min(limit, load(input + i, lanes));
    const Floats y = max(-limit, min(limit, load(factor + i, lanes)));
    store(output + i, x / (1.0F + exp(-gate.slope * x)) * (y + 1.0F), lanes);
  });
}

inline void combine(float a, const float* x, float b, const float* y, float* output, Index count) {
  forVectors(count, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    const Floats first = a * load(x + i, lanes);
    store(output + i, y == nullptr ? first : first + b * load(y + i, lanes), lanes);
  });
}

LOWBIT_END_ISA
