// Floats of 16 and 8 bits, from their definitions.
#pragma once

#include <cmath>

#include "test/cuda/interpreter/memory.h"

namespace ptx {

struct ShortFloat {
  int bits;
  int mantissaBits;
  // E4M3 has none. Its last code is NaN, and conversions to it saturate.
  bool hasInfinity = true;

  int bias() const { return (1 << (bits - 2 - mantissaBits)) - 1; }
  Word signBit() const { return Word{1} << (bits - 1); }
  Word ceiling() const { return signBit() - (hasInfinity ? Word{1} << mantissaBits : 2); }

  // Ties go to even.
  Word nearest(float value) const {
    const Word sign = std::signbit(value) ? signBit() : 0;
    if (!std::isfinite(value)) return std::isnan(value) ? signBit() - 1 : sign | ceiling();
    const int exponent = std::max(value == 0 ? -bias() : std::ilogb(value), 1 - bias());
    const auto steps = static_cast<Word>(std::nearbyint(std::ldexp(double{std::abs(value)}, mantissaBits - exponent)));
    return sign | std::min((static_cast<Word>(exponent + bias() - 1) << mantissaBits) + steps, ceiling());
  }

  float valueOf(Word code) const {
    const Word rest = code & (signBit() - 1);
    const auto exponent = static_cast<int>(rest >> mantissaBits);
    const auto steps = static_cast<float>(rest % (1 << mantissaBits) + (exponent > 0 ? 1 << mantissaBits : 0));
    const float magnitude = rest > ceiling() ? NAN
                            : hasInfinity && rest == ceiling()
                                ? INFINITY
                                : std::ldexp(steps, std::max(exponent, 1) - bias() - mantissaBits);
    return (code & signBit()) == 0 ? magnitude : -magnitude;
  }
};

inline ShortFloat shortFloatNamed(std::string_view name) {
  return name.starts_with("f16")    ? ShortFloat{16, 10}
         : name.starts_with("bf16") ? ShortFloat{16, 7}
                                    : ShortFloat{8, 3, false};
}

}  // namespace ptx
