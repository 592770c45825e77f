// Floats of up to 8 bits: a sign, then the exponent, then the mantissa. The bias is 2^(exponentBits - 1) - 1,
// and an exponent of zero is subnormal. Below the sign, codes order as their values do.
#pragma once

#include <cstdint>

namespace lowbit {

enum class Specials : std::uint8_t {
  kNone,  // every code is a number
  kNan,   // the last code is NaN
  kIeee,  // the last exponent holds infinity and the NaNs
};

struct Minifloat {
  int exponentBits = 4;
  int mantissaBits = 3;
  Specials specials = Specials::kNan;

  constexpr int bias() const { return (1 << (exponentBits - 1)) - 1; }
  constexpr int signBit() const { return 1 << (exponentBits + mantissaBits); }
  constexpr int largestCode() const {
    return signBit() - 1 - (specials == Specials::kIeee ? 1 << mantissaBits : specials == Specials::kNan ? 1 : 0);
  }
  constexpr int nanCode() const {
    return specials == Specials::kIeee ? largestCode() + 1 + (1 << mantissaBits) / 2 : signBit() - 1;
  }
};

// The values of a symmetric integer or minifloat format, in units of its least positive value: the whole numbers up to
// `largest` that need at most mantissaBits + 1 bits. E2M1 is {1, 12}, for 0, 1, 2, 3, 4, 6, 8 and 12.
struct ScalarGrid {
  int mantissaBits = 7;
  // Zero where nothing is rounded.
  float largest = 0;

  constexpr bool isUniform() const { return largest <= static_cast<float>(2 << mantissaBits); }
  constexpr explicit operator bool() const { return largest > 0; }
};

// Dual-precision scales are normal E4M3 magnitudes or more, so that no level is subnormal.
constexpr float kSmallestNormalE4m3 = 0x1p-6F;
constexpr int kE4m3MantissaBits = 3;

}  // namespace lowbit
