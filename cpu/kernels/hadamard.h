// The fast Hadamard transform: log2(n) stages, where stage d replaces each pair (x[i], x[i + d]) by their
// sum and difference. Stages run in rising order at any vector width, so every instruction set agrees.
#pragma once

#include "cpu/simd/common.h"

namespace lowbit::LOWBIT_ISA {

template <int kDistance = 1>
LOWBIT_INLINE Floats stagesWithinVector(Floats values) {
  if constexpr (kDistance == kLanes) {
    return values;
  } else {
    const Floats signs = (laneIndices() & kDistance) == 0 ? splat(1) : splat(-1);
    return stagesWithinVector<kDistance * 2>(multiplyAdd(values, signs, swapLanes<kDistance>(values)));
  }
}

// kStages stages in one pass over memory, starting at `distance`.
template <int kStages, class Read>
LOWBIT_INLINE void stagesAcrossVectors(float* values, Index order, Index distance, Read read) {
  constexpr int kRadix = 1 << kStages;
  for (Index block = 0; block < order; block += distance * kRadix) {
    for (Index index = block; index < block + distance; index += kLanes) {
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

// values = H (input * multipliers), unnormalised, for a power of two. Multipliers may be absent.
inline void hadamard(const float* input, const float* multipliers, float* values, Index order) {
  if (order < Index{8} * kLanes) {
    for (Index i = 0; i < order; i++) values[i] = multipliers == nullptr ? input[i] : input[i] * multipliers[i];
    for (Index distance = 1; distance < order; distance *= 2) {
      for (Index i = 0; i < order; i++) {
        if ((i & distance) != 0) continue;
        const float sum = values[i] + values[i + distance];
        values[i + distance] = values[i] - values[i + distance];
        values[i] = sum;
      }
    }
    return;
  }
  stagesAcrossVectors<3>(values, order, kLanes, [&](Index i) LOWBIT_LAMBDA {
    return stagesWithinVector(multipliers == nullptr ? load(input + i) : load(input + i) * load(multipliers + i));
  });
  const auto read = [&](Index i) LOWBIT_LAMBDA { return load(values + i); };
  Index distance = Index{8} * kLanes;
  for (; distance * 8 <= order; distance *= 8) stagesAcrossVectors<3>(values, order, distance, read);
  if (distance * 4 == order) stagesAcrossVectors<2>(values, order, distance, read);
  if (distance * 2 == order) stagesAcrossVectors<1>(values, order, distance, read);
}

inline void transform(const Transform& steps, const float* input, float* output, Index width) {
  const Index order = steps.hadamard ? hadamardOrder(width) : 0;
  hadamard(input, steps.scales, output, order);
  multiply(input + order, steps.scales + order, output + order, width - order);
  if (steps.secondSigns != nullptr) hadamard(output + width - order, steps.secondSigns, output + width - order, order);
}

// The transpose of `transform`.
inline void transformInReverse(const Transform& steps, float* values, Index width) {
  const Index order = steps.hadamard ? hadamardOrder(width) : 0;
  if (steps.secondSigns != nullptr) {
    float* last = values + width - order;
    hadamard(last, nullptr, last, order);
    multiply(last, steps.secondSigns, last, order);
  }
  hadamard(values, nullptr, values, order);
  multiply(values, steps.scales, values, width);
}

}  // namespace lowbit::LOWBIT_ISA
