// What ARM's instruction sets share: NEON with the dot-product extension.
#pragma once

#include <arm_neon.h>

#include "lib/core/half.h"

#define LOWBIT_LANES 4
#include "cpu/simd/types.h"

LOWBIT_BEGIN_ISA

constexpr bool kTuned = true;
constexpr int kRegisters = 32;
// SDOT takes two signed operands. Flipping a code's top bit subtracts 128, once for all tokens.
constexpr int kDotOffset = 128;

LOWBIT_INLINE Floats multiplyAdd(Floats a, Floats b, Floats c) { return vfmaq_f32(c, a, b); }

LOWBIT_INLINE Ints dotQuads(Ints sums, Words codes, Words activations) {
  return vdotq_s32(sums, bitCast<int8x16_t>(codes ^ 0x80808080U), bitCast<int8x16_t>(activations));
}

LOWBIT_INLINE Ints dotSevenBitQuads(Ints sums, Words codes, Words activations) {
  return vdotq_s32(sums, bitCast<int8x16_t>(codes), bitCast<int8x16_t>(activations));
}

LOWBIT_INLINE Ints dotShorts(Ints sums, Words a, Words b) {
  const auto x = bitCast<int16x8_t>(a);
  const auto y = bitCast<int16x8_t>(b);
  return vaddq_s32(sums, vpaddq_s32(vmull_s16(vget_low_s16(x), vget_low_s16(y)), vmull_high_s16(x, y)));
}

LOWBIT_INLINE Words lookUpBytes(Words table, Words indices) {
  return bitCast<Words>(vqtbl1q_u8(bitCast<uint8x16_t>(table), bitCast<uint8x16_t>(indices & 0x8f8f8f8fU)));
}

LOWBIT_INLINE Words loadTable(const std::uint8_t* from) { return bitCast<Words>(vld1q_u8(from)); }

LOWBIT_INLINE Words loadBytes(const std::uint8_t* from) {
  std::uint32_t four = 0;
  std::memcpy(&four, from, sizeof(four));
  return vmovl_u16(vget_low_u16(vmovl_u8(vcreate_u8(four))));
}

LOWBIT_INLINE Words loadPairs(const std::uint16_t* from) { return vmovl_u16(vld1_u16(from)); }

LOWBIT_INLINE void storeBytes(std::int8_t* to, Ints values) {
  const int16x4_t shorts = vmovn_s32(values);
  const int8x8_t bytes = vmovn_s16(vcombine_s16(shorts, shorts));
  std::memcpy(to, &bytes, kLanes);
}

LOWBIT_INLINE Floats load(const Half* from) { return vcvt_f32_f16(vreinterpret_f16_u16(vld1_u16(&from->bits))); }

LOWBIT_INLINE void store(Half* to, Floats values) { vst1_u16(&to->bits, vreinterpret_u16_f16(vcvt_f16_f32(values))); }

LOWBIT_END_ISA
