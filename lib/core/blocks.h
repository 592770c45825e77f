// Block weights: one form for the types of GGUF, and for the groups of GPTQ, AWQ and compressed-tensors.
//
//   weight = scale * count * (byte - zero) - unit * offsetCount
//
// A span of 32 to 256 columns shares a float scale, and a float unit if there are offsets. With counts, a span is 256
// columns, and each of its groups has a count. Without them both counts are 1. A byte is a code, or what a table of 16
// gives for it. So a span's product with INT8 activations is two exact sums.
//
// A span of a panel holds those of these that it has, each for 32 rows:
//
//   | scales | units | a byte of counts for each group | a byte of offset counts for each group | a byte of zeros |
//
// Counts of 4 bits have their offset counts in the high nibbles. Counts without offsets are signed, and stored plus
// 128.
#pragma once

#include "lib/core/formats.h"

namespace lowbit {

enum class BlockLevels : std::uint8_t { kCodes, kNonlinear, kE2m1 };

// IQ4_NL's and IQ4_XS's levels, plus 128.
inline constexpr std::uint8_t kNonlinearBytes[16] = {1,   24,  45,  63,  79,  93,  106, 118,
                                                     129, 141, 153, 166, 181, 197, 217, 241};
// Twice E2M1's values, plus 12.
inline constexpr std::uint8_t kE2m1Bytes[16] = {12, 13, 14, 15, 16, 18, 20, 24, 12, 11, 10, 9, 8, 6, 4, 0};

constexpr int kShortestBlockGroup = 16;

// The columns that share a count.
constexpr int blockGroupColumns(int bits) { return bits < 4 || bits == 6 ? kShortestBlockGroup : kChunkColumns; }

struct BlockShape {
  int bits = 0;
  int spanColumns = 0;
  FloatType scaleType = FloatType::kHalf;
  BlockLevels levels = BlockLevels::kCodes;
  // 0, 4 or 8.
  int countBits = 0;
  bool hasOffsets = false;
  // Whether each span has a zero of its own. It then has neither counts nor offsets.
  bool hasZeros = false;

  constexpr bool operator==(const BlockShape&) const = default;

  constexpr int zero() const { return hasOffsets ? 0 : levels == BlockLevels::kE2m1 ? 12 : 1 << (byteBits() - 1); }
  constexpr int byteBits() const { return levels == BlockLevels::kCodes ? bits : levels == BlockLevels::kE2m1 ? 5 : 8; }
  constexpr int countBias() const { return hasOffsets ? 0 : 128; }
  constexpr int counts() const { return countBits > 0 ? kSlabColumns / blockGroupColumns(bits) : 0; }

  constexpr Index unitsAt() const { return kPanelRows * bytesOf(scaleType); }
  constexpr Index countsAt() const { return unitsAt() * (hasOffsets ? 2 : 1); }
  constexpr Index offsetCountsAt() const { return countsAt() + (countBits == 8 ? Index{counts()} * kPanelRows : 0); }
  constexpr Index zerosAt() const { return countsAt(); }
  constexpr Index spanBytes() const {
    const Index countBytes = Index{counts()} * (hasOffsets && countBits == 8 ? 2 : 1);
    return countsAt() + (countBytes + (hasZeros ? 1 : 0)) * kPanelRows;
  }
};

}  // namespace lowbit
