// Unsigned integers in digits of 128 bits, lowest first, and four limbs to a digit. Like digits of neighbouring numbers
// lie side by side, so a warp with a number for each lane reads whole lines.
#pragma once

#include "cuda/kernels/common.cuh"

namespace lowbit::cuda {

constexpr int kDigitLimbs = 4;
constexpr int kDigitBits = 32 * kDigitLimbs;

struct Wide {
  uint4* digits;
  Index stride;
  int width;

  __device__ uint4& digit(int index) const { return digits[index * stride]; }
  __device__ uint4 digitOrZero(int index) const { return index < width ? digit(index) : uint4{}; }
  __device__ int limbs() const { return width * kDigitLimbs; }
  __device__ unsigned& limb(int index) const {
    return reinterpret_cast<unsigned*>(&digit(index / kDigitLimbs))[index % kDigitLimbs];
  }
};

// The carry flag lasts only within one statement, so between digits it is kept in a register.
__device__ inline void addDigit(uint4& sum, uint4 addend, unsigned& carry) {
  asm("add.cc.u32 %4, %4, 0xffffffff;\n\t"
      "addc.cc.u32 %0, %0, %5;\n\t"
      "addc.cc.u32 %1, %1, %6;\n\t"
      "addc.cc.u32 %2, %2, %7;\n\t"
      "addc.cc.u32 %3, %3, %8;\n\t"
      "addc.u32 %4, 0, 0;"
      : "+r"(sum.x), "+r"(sum.y), "+r"(sum.z), "+r"(sum.w), "+r"(carry)
      : "r"(addend.x), "r"(addend.y), "r"(addend.z), "r"(addend.w));
}

__device__ inline uint4 complement(uint4 digit) { return {~digit.x, ~digit.y, ~digit.z, ~digit.w}; }

// In the lowest `width` digits. Returns the carry out of them.
__device__ inline unsigned addWide(const Wide& sum, const Wide& addend, int width, bool subtracts = false) {
  unsigned carry = subtracts ? 1 : 0;
  for (int i = 0; i < width; i++) {
    uint4 digit = sum.digit(i);
    addDigit(digit, subtracts ? complement(addend.digitOrZero(i)) : addend.digitOrZero(i), carry);
    sum.digit(i) = digit;
  }
  return carry;
}

// a >> shift < b, for a shift of 0 or 1, where a has nothing above b's width.
__device__ inline bool isBelow(const Wide& a, const Wide& b, int shift) {
  unsigned above = 0;
  for (int i = b.limbs() - 1; i >= 0; i--) {
    const unsigned own = __funnelshift_r(a.limb(i), above, shift);
    if (own != b.limb(i)) return own < b.limb(i);
    above = a.limb(i);
  }
  return false;
}

}  // namespace lowbit::cuda
