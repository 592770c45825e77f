// A trellis code. A weight's level follows from its own code and those of the weights 4, 8, 12 ... columns before it,
// so a row holds four interleaved runs, one for each byte of a quad. With c0 the weight's own code, c1 the one before
// it in its run,
//
//     level = outer[i] + inner[j] - kTrellisZero
//
//     bits   i                             j            window
//     2      (4 c0 + c1) ^ (4 c4 + c5)     4 c2 + c3    12 bits
//     3      c0 ^ c3                       c1 + c2      12
//     4      c0 ^ c2                       c1           12
//     5      c0 ^ c2                       c1 % 16      15
//
// The codes before a run are the bits of its start, a byte, with the latest lowest and then zeros. From a fixed start,
// the first two weights would have 15 times the usual error.
//
// The tables' sums fit 7 bits, so that AVX2's byte product cannot saturate.
#pragma once

#include "lib/core/matrix.h"

namespace lowbit {

constexpr int kTrellisLevels = 2 * kTrellisZero;

constexpr int kTrellisStarts = 256;

constexpr int windowBits(int bits) { return bits == 5 ? 15 : 12; }
// All of a window but its oldest code.
constexpr int trellisStates(int bits) { return 1 << (windowBits(bits) - bits); }

// Neighbouring steps of one run. Matrices have a row for each step and a column for each output channel.
struct TrellisSpan {
  int bits = 0;
  // For each window, its level plus kTrellisZero. The newest code is in the lowest bits.
  const std::uint8_t* levels = nullptr;
  // Those levels in the order that the search reads them, each times the bytes of a vector.
  const std::uint16_t* branches = nullptr;
  Matrix targets;
  // The steps after these, as far as they are known. Without them the span would end in a state that suits only itself.
  Matrix ahead;
  // If given, |factor * (targets - rounded)| is made small, in place of the plain error.
  Matrix factor;
  const float* scales = nullptr;
  // The state of each run before the span, which is replaced by that after it.
  float* states = nullptr;
  // If given, the runs begin with this span, and it gets their starts.
  float* starts = nullptr;
  Matrix codes;
  Matrix rounded;
};

// For two vectors of output channels.
constexpr Index trellisScratchBytes(int bits, Index lanes) {
  constexpr Index kSteps = kLongestSpan + kTrellisLookahead;
  return (kTrellisLevels + 2 * trellisStates(bits)) * lanes * 4 + kSteps * trellisStates(bits) * lanes * 2;
}

}  // namespace lowbit
