// The fast Hadamard transform: log2(n) stages, where stage d replaces each pair (x[i], x[i + d]) by their
// sum and difference. Stages run in rising order at any vector width, so every instruction set agrees.
#pragma once

#include "cpu/kernels/paley.h"

LOWBIT_BEGIN_ISA

template <int kDistance = 1>
LOWBIT_INLINE Floats stagesWithinVector(Floats values) {
  if constexpr (kDistance == kLanes) {
    return values;
  } else {
    return stagesWithinVector<kDistance * 2>(butterflies<kDistance>(values));
  }
}

// kStages stages in one pass over memory, starting at `distance`.
template <int kStages, class Read>
LOWBIT_INLINE void stagesAcrossVectors(float* values, Index count, Index distance, Read read) {
  constexpr int kRadix = 1 << kStages;
  for (Index group = 0; group < count; group += distance * kRadix) {
    for (Index index = group; index < group + distance; index += kLanes) {
      Floats held[kRadix];
      unroll<kRadix>([&](auto i) LOWBIT_LAMBDA { held[i] = read(index + i * distance); });
      unroll<kStages, kRadix>([&](auto stage, auto i) LOWBIT_LAMBDA {
        constexpr int kBit = 1 << decltype(stage)::value;
        if constexpr ((decltype(i)::value & kBit) == 0) {
          const Floats sum = held[i] + held[i + kBit];
          held[i + kBit] = held[i] - held[i + kBit];
          held[i] = sum;
        }
      });
      unroll<kRadix>([&](auto i) LOWBIT_LAMBDA { store(values + index + i * distance, held[i]); });
    }
  }
}

inline void multiply(const float* x, const float* y, float* output, Index count) {
  forVectors(count, [&](Index i, Index lanes)
                        LOWBIT_LAMBDA { store(output + i, load(x + i, lanes) * load(y + i, lanes), lanes); });
}

// values = H (input * multipliers) on each run of `order`, a power of two. Multipliers may be absent.
inline void sylvester(const float* input, const float* multipliers, float* values, Index count, Index order) {
  if (order < kLanes) {
    for (Index i = 0; i < count; i++) values[i] = multipliers == nullptr ? input[i] : input[i] * multipliers[i];
    for (Index distance = 1; distance < order; distance *= 2) {
      for (Index i = 0; i < count; i++) {
        if ((i & distance) != 0) continue;
        const float sum = values[i] + values[i + distance];
        values[i + distance] = values[i] - values[i + distance];
        values[i] = sum;
      }
    }
    return;
  }
  const auto readFirst = [&](Index i) LOWBIT_LAMBDA {
    // Rows of a prompt come from outside the cache, and this pass has work to hide the wait behind.
    __builtin_prefetch(input + i + 1024);
    return stagesWithinVector(multipliers == nullptr ? load(input + i) : load(input + i) * load(multipliers + i));
  };
  const auto read = [&](Index i) LOWBIT_LAMBDA { return load(values + i); };
  Index distance = kLanes;
  if (order >= 8 * distance) {
    stagesAcrossVectors<3>(values, count, distance, readFirst);
    distance *= 8;
  } else {
    for (Index i = 0; i < count; i += kLanes) store(values + i, readFirst(i));
  }
  for (; distance * 8 <= order; distance *= 8) stagesAcrossVectors<3>(values, count, distance, read);
  if (distance * 4 == order) stagesAcrossVectors<2>(values, count, distance, read);
  if (distance * 2 == order) stagesAcrossVectors<1>(values, count, distance, read);
}

inline void applyPaley(const Transform& settings, bool transposed, float* values, Index width, float* scratch) {
  const Index columns = settings.order / settings.paley.order;
  for (Index first = 0; first < width && settings.paley.order > 1; first += settings.order) {
    if (settings.paley.matrix != nullptr) {
      paleyByMatrix(settings.paley, transposed, values + first, columns, 0, columns);
    } else {
      paleyByConvolution(settings.paley, transposed, values + first, columns, scratch);
    }
  }
}

inline void transform(const Transform& settings, const float* input, float* output, Index width, float* scratch) {
  if (settings.order > 0) {
    sylvester(input, settings.scales, output, width, settings.order / settings.paley.order);
    return applyPaley(settings, false, output, width, scratch);
  }
  const Index order = settings.hadamard ? largestPowerOfTwo(width) : 0;
  sylvester(input, settings.scales, output, order, order);
  multiply(input + order, settings.scales + order, output + order, width - order);
  float* last = output + width - order;
  if (settings.secondSigns != nullptr) sylvester(last, settings.secondSigns, last, order, order);
}

// The transpose of `transform`.
inline void transformInReverse(const Transform& settings, float* values, Index width, float* scratch) {
  if (settings.order > 0) {
    applyPaley(settings, true, values, width, scratch);
    sylvester(values, nullptr, values, width, settings.order / settings.paley.order);
  } else if (settings.hadamard) {
    const Index order = largestPowerOfTwo(width);
    if (settings.secondSigns != nullptr) {
      float* last = values + width - order;
      sylvester(last, nullptr, last, order, order);
      multiply(last, settings.secondSigns, last, order);
    }
    sylvester(values, nullptr, values, order, order);
  }
  multiply(values, settings.scales, values, width);
}

LOWBIT_END_ISA
