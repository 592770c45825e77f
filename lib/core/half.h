#pragma once

#include <cstdint>
#include <cstring>

namespace lowbit {

// IEEE binary16: sign, 5 exponent bits, 10 fraction bits.
struct Half {
  std::uint16_t bits;
};

// The high half of a float.
struct Bfloat {
  std::uint16_t bits;
};

constexpr float kLargestHalf = 65504.0F;

template <class To, class From>
[[gnu::always_inline]] inline To bitCast(From value) {
  static_assert(sizeof(To) == sizeof(From));
  To result;
  std::memcpy(&result, &value, sizeof(To));
  return result;
}

[[gnu::always_inline]] inline float fromBfloat(std::uint16_t bits) {
  return bitCast<float>(static_cast<std::uint32_t>(bits) << 16);
}

[[gnu::always_inline]] inline float fromHalf(Half half) {
  const std::uint32_t sign = (half.bits & 0x8000U) << 16;
  const std::uint32_t shifted = (half.bits & 0x7fffU) << 13;
  // The product moves the exponent bias from 15 to 127, and normalises subnormals.
  const auto finite = bitCast<std::uint32_t>(bitCast<float>(shifted) * 0x1p112F);
  return bitCast<float>(sign | (shifted >= 0x0f800000U ? shifted | 0x7f800000U : finite));
}

// Rounds to nearest even. Values past the largest half saturate; NaN stays NaN.
[[gnu::always_inline]] inline Half toHalf(float value) {
  const std::uint32_t sign = (bitCast<std::uint32_t>(value) >> 16) & 0x8000U;
  const std::uint32_t magnitude = bitCast<std::uint32_t>(value) & 0x7fffffffU;
  std::uint32_t bits = 0;
  if (magnitude > 0x7f800000U) {
    bits = 0x7e00U;
  } else if (magnitude >= bitCast<std::uint32_t>(kLargestHalf)) {
    bits = 0x7bffU;
  } else if (magnitude < bitCast<std::uint32_t>(0x1p-14F)) {
    // Floats in [0.5, 1) are 2^-24 apart, as subnormal halves are.
    bits = bitCast<std::uint32_t>(bitCast<float>(magnitude) + 0.5F) - bitCast<std::uint32_t>(0.5F);
  } else {
    bits = (magnitude - (112U << 23) + 0xfffU + ((magnitude >> 13) & 1U)) >> 13;
  }
  return {static_cast<std::uint16_t>(sign | bits)};
}

}  // namespace lowbit
