// Between floats and minifloat codes. Rounding is to nearest, and ties go to the even code.
#pragma once

#include "cpu/simd/common.h"

LOWBIT_BEGIN_ISA

LOWBIT_INLINE float powerOfTwo(int exponent) { return bitCast<float>((127 + exponent) << 23); }

// Without saturation, what is too large becomes infinity or NaN, if the format has either.
LOWBIT_INLINE Ints toMinifloat(const Minifloat& format, bool saturate, Floats values) {
  const int dropped = 23 - format.mantissaBits;
  const Ints magnitude = magnitudeBits(values);
  // A carry out of the mantissa raises the exponent, which is the right result.
  const Ints rebiased = min(magnitude, 0x7f800000 + Ints{}) - ((127 - format.bias()) << 23);
  const Ints normal = (rebiased + ((1 << (dropped - 1)) - 1) + ((rebiased >> dropped) & 1)) >> dropped;
  // Floats from this one up are as far apart as the subnormals, so the addition rounds.
  const float anchor = powerOfTwo(dropped + 1 - format.bias());
  const Ints subnormal = bitCast<Ints>(abs(values) + anchor) - bitCast<std::int32_t>(anchor);
  const int ceiling = format.largestCode() + (saturate || format.specials == Specials::kNone ? 0 : 1);
  const Ints code = min(rebiased < (1 << 23) ? subnormal : normal, ceiling + Ints{});
  return (magnitude > 0x7f800000 ? format.nanCode() + Ints{} : code) |
         ((bitCast<Ints>(values) >> 31) & format.signBit());
}

LOWBIT_INLINE Floats fromMinifloat(const Minifloat& format, Ints codes) {
  const Ints magnitude = codes & (format.signBit() - 1);
  const Ints normal = (magnitude << (23 - format.mantissaBits)) + ((127 - format.bias()) << 23);
  const auto subnormal = bitCast<Ints>(toFloats(magnitude) * powerOfTwo(1 - format.bias() - format.mantissaBits));
  const int infinityCode = format.specials == Specials::kIeee ? format.largestCode() + 1 : -1;
  const Ints special = magnitude == infinityCode ? 0x7f800000 + Ints{} : 0x7fc00000 + Ints{};
  const Ints bits = magnitude > format.largestCode()         ? special
                    : magnitude < (1 << format.mantissaBits) ? subnormal
                                                             : normal;
  return bitCast<Floats>(bitCast<Words>(bits) | (bitCast<Words>(codes != magnitude) << 31));
}

// The nearest value of a grid. Floats near 1.5 * 2^23 times its spacing are that far apart, so the addition rounds.
LOWBIT_INLINE Floats nearestOn(const ScalarGrid& grid, Floats values) {
  const Floats bounded = clamp(values, splat(-grid.largest), splat(grid.largest));
  const auto binade = bitCast<Floats>(bitCast<Ints>(bounded) & 0x7f800000);
  const Floats anchor = max(binade * (1.5F * powerOfTwo(23 - grid.mantissaBits)), splat(0x1.8p23F));
  return (bounded + anchor) - anchor;
}

// Between the values of a ScalarGrid and the codes of its minifloat.
LOWBIT_INLINE Ints codeOfLevel(int bits, int mantissaBits, Floats levels) {
  const Ints normal = (magnitudeBits(levels) >> (23 - mantissaBits)) - ((126 + mantissaBits) << mantissaBits);
  return (abs(levels) < powerOfTwo(mantissaBits) ? toInts(abs(levels)) : normal) | ((levels < 0) & (1 << (bits - 1)));
}

LOWBIT_INLINE Floats levelOfCode(int bits, int mantissaBits, Words codes) {
  const auto magnitude = bitCast<Ints>(codes & ((1U << (bits - 1)) - 1));
  const auto normal = bitCast<Floats>((magnitude << (23 - mantissaBits)) + ((126 + mantissaBits) << 23));
  const Floats level = magnitude < (1 << mantissaBits) ? toFloats(magnitude) : normal;
  return bitCast<Floats>(bitCast<Words>(level) | (codes >> (bits - 1) << 31));
}

inline void encodeMinifloats(const Minifloat& format, bool saturate, const float* values, std::uint8_t* codes,
                             Index count) {
  const Minifloat held = format;
  forVectors(count, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    std::int8_t bytes[kLanes];
    // storeBytes takes signed values.
    storeBytes(bytes, (toMinifloat(held, saturate, load(values + i, lanes)) ^ 128) - 128);
    std::memcpy(codes + i, bytes, lanes);
  });
}

inline void decodeMinifloats(const Minifloat& format, const std::uint8_t* codes, float* values, Index count) {
  const Minifloat held = format;
  forVectors(count, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    std::uint8_t bytes[kLanes] = {};
    std::memcpy(bytes, codes + i, lanes);
    store(values + i, fromMinifloat(held, bitCast<Ints>(loadBytes(bytes))), lanes);
  });
}

LOWBIT_END_ISA
