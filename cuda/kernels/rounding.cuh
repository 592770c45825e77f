// Rounding to grids and minifloats, with the bits of cpu/kernels/minifloat.h, which explains the arithmetic.
#pragma once

#include "cuda/kernels/common.cuh"

namespace lowbit::cuda {

constexpr int kExponentMask = 0x7f800000;

__device__ inline float powerOfTwo(int exponent) { return __int_as_float((127 + exponent) << 23); }
__device__ inline float clamp(float value, float low, float high) { return fminf(fmaxf(value, low), high); }
__device__ inline float widenBfloat(unsigned bits) { return __uint_as_float(bits << 16); }
__device__ inline unsigned nearestBfloatBits(float value) { return (__float_as_uint(value) + 0x8000U) >> 16; }

// From a half.
__device__ inline float widen(std::uint16_t bits) {
  float value;
  asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(bits));
  return value;
}

__device__ inline float floatAt(FloatType type, const std::uint8_t* floats, int index) {
  if (type == FloatType::kSingle) return reinterpret_cast<const float*>(floats)[index];
  const std::uint16_t bits = reinterpret_cast<const std::uint16_t*>(floats)[index];
  return type == FloatType::kHalf ? widen(bits) : widenBfloat(bits);
}

// As integers, magnitudes keep their order, and NaN is the largest.
__device__ inline int magnitudeBits(float value) { return __float_as_int(value) & INT_MAX; }

__device__ inline float nearestOn(const ScalarGrid& grid, float value) {
  const float bounded = clamp(value, -grid.largest, grid.largest);
  const float binade = __int_as_float(__float_as_int(bounded) & kExponentMask);
  const float anchor = fmaxf(binade * (1.5F * powerOfTwo(23 - grid.mantissaBits)), 0x1.8p23F);
  return (bounded + anchor) - anchor;
}

// What is not finite stays so.
__device__ inline float roundValue(float value, const ScalarGrid& grid, float reciprocal, float unit) {
  return fabsf(value) < kInfinity ? unit * nearestOn(grid, value * reciprocal) : value;
}

__device__ inline float scaleOfRow(const Quantizer& quantizer, float magnitude) {
  constexpr float kSmallestScale = 1e-37F;
  const float chosen = quantizer.scale > 0 ? quantizer.scale : quantizer.clip * magnitude / quantizer.grid.largest;
  const float scale = magnitude < kInfinity ? chosen : magnitude;
  return scale < kSmallestScale ? kSmallestScale : scale;
}

__device__ inline float nearestE4m3(float value) {
  const float anchor = __int_as_float(__float_as_int(value) & kExponentMask) * (1.5F * (1 << (23 - kE4m3MantissaBits)));
  return (value + anchor) - anchor;
}

__device__ inline unsigned codeOfLevel(int bits, int mantissaBits, float level) {
  const int normal = (magnitudeBits(level) >> (23 - mantissaBits)) - ((126 + mantissaBits) << mantissaBits);
  return (fabsf(level) < powerOfTwo(mantissaBits) ? static_cast<int>(fabsf(level)) : normal) |
         (level < 0 ? 1 << (bits - 1) : 0);
}

__device__ inline float levelOfCode(int bits, int mantissaBits, unsigned code) {
  const int magnitude = code & ((1U << (bits - 1)) - 1);
  const float normal = __int_as_float((magnitude << (23 - mantissaBits)) + ((126 + mantissaBits) << 23));
  const float level = magnitude < (1 << mantissaBits) ? static_cast<float>(magnitude) : normal;
  return __uint_as_float(__float_as_uint(level) | (code >> (bits - 1) << 31));
}

// The largest magnitude of a row, for all the threads of a block.
__device__ inline float largestMagnitude(const float* values, int count) {
  int bits = 0;
  for (int i = threadIdx.x; i < count; i += blockDim.x) bits = max(bits, magnitudeBits(values[i]));
  return __int_as_float(acrossBlock(bits, Larger()));
}

}  // namespace lowbit::cuda
