// The forms in which kernels take weights, one entry each. lib/core/layout.h draws their bytes.
//
// Other code asks an entry's traits and never its name. A switch on a trait has no default, so the compiler lists
// what a new enumerator still needs.
#pragma once

#include "lib/core/constants.h"

namespace lowbit {

enum class FloatType : std::uint8_t { kSingle, kHalf, kBfloat };

constexpr Index bytesOf(FloatType type) { return type == FloatType::kSingle ? 4 : 2; }

// How a code becomes a level.
enum class Decoding : std::uint8_t {
  kFloat,      // there are no codes
  kAffine,     // scale * (code - zero)
  kE4m3,       // the same, rounded to E4M3
  kMinifloat,  // scale * the code's value on a ScalarGrid
  kCodebook,   // scale * a component of the code's centroid
  kTrellis,    // as lib/core/trellis.h describes
  kBlocks,     // as lib/core/blocks.h describes
};

// What each group of a row holds.
enum class GroupData : std::uint8_t {
  kNone,
  kMultiplierAndZero,  // in one byte, and nothing at 8 bits
  kScaleAndZero,       // a bfloat16 and a byte
  kScale,              // a bfloat16, and nothing if the row is one group
  kSpan,               // the scales and counts of lib/core/blocks.h
};

// What multiplies the weights by INT8 inputs.
enum class IntegerKernel : std::uint8_t {
  kNone,
  kWholeRows,  // codes widen to INT8, and a row is one exact sum
  kGroups,     // an exact sum for each group, then a float sum
  kLookup,     // codes look their INT8 levels up
  kTrellis,    // windows of codes become 7-bit levels, and a row is one exact sum
  kBlocks,     // an exact sum for each span, whose activations have a scale of their own
};

// Kernels hold E4M3 levels times this.
constexpr float kDualPrecisionUnit = 0x1p-35F;

struct Format {
  const char* name;
  Decoding decoding;
  GroupData groupData;
  IntegerKernel integerKernel;
  int mostBits = 8;
  Index longestGroup = kLongestRow;
  // Kernels hold levels times this, and the row scales in memory make up for it.
  float levelUnit = 1;
  // Of weights without codes.
  FloatType floatType = FloatType::kSingle;

  constexpr bool isPacked() const { return decoding != Decoding::kFloat; }
  constexpr bool hasCodebooks() const { return decoding == Decoding::kCodebook; }
  constexpr bool hasTrellis() const { return decoding == Decoding::kTrellis; }
  constexpr bool hasBlocks() const { return decoding == Decoding::kBlocks; }
  constexpr bool takesIntegers() const { return integerKernel != IntegerKernel::kNone; }
  constexpr bool operator==(const Format&) const = default;
};

// scripts/native-constants.js gives TypeScript each name, and whether it has an integer kernel.
inline constexpr Format kFormats[] = {
    {
        .name = "float",
        .decoding = Decoding::kFloat,
        .groupData = GroupData::kNone,
        .integerKernel = IntegerKernel::kNone,
    },
    {
        .name = "half",
        .decoding = Decoding::kFloat,
        .groupData = GroupData::kNone,
        .integerKernel = IntegerKernel::kNone,
        .floatType = FloatType::kHalf,
    },
    {
        .name = "bfloat16",
        .decoding = Decoding::kFloat,
        .groupData = GroupData::kNone,
        .integerKernel = IntegerKernel::kNone,
        .floatType = FloatType::kBfloat,
    },
    {
        .name = "dual-grained",
        .decoding = Decoding::kAffine,
        .groupData = GroupData::kMultiplierAndZero,
        .integerKernel = IntegerKernel::kWholeRows,
    },
    {
        .name = "integer",
        .decoding = Decoding::kAffine,
        .groupData = GroupData::kScaleAndZero,
        .integerKernel = IntegerKernel::kGroups,
        // A code minus its zero may be twice as large as an INT8.
        .longestGroup = kLongestRow / 2,
    },
    {
        .name = "dual-precision",
        .decoding = Decoding::kE4m3,
        .groupData = GroupData::kScaleAndZero,
        .integerKernel = IntegerKernel::kNone,
        .mostBits = 6,
        .levelUnit = kDualPrecisionUnit,
    },
    {
        .name = "minifloat",
        .decoding = Decoding::kMinifloat,
        .groupData = GroupData::kScale,
        .integerKernel = IntegerKernel::kNone,
    },
    {
        .name = "codebook",
        .decoding = Decoding::kCodebook,
        .groupData = GroupData::kScale,
        .integerKernel = IntegerKernel::kLookup,
        .mostBits = kMostLevelBits,
    },
    {
        .name = "trellis",
        .decoding = Decoding::kTrellis,
        .groupData = GroupData::kNone,
        .integerKernel = IntegerKernel::kTrellis,
        .mostBits = kMostTrellisBits,
    },
    {
        .name = "blocks",
        .decoding = Decoding::kBlocks,
        .groupData = GroupData::kSpan,
        .integerKernel = IntegerKernel::kBlocks,
        .longestGroup = kSlabColumns,
    },
};

// The traits are not independent: each decoder and each integer kernel reads certain group data.
constexpr bool hasDecoder(const Format& format) {
  switch (format.decoding) {
    case Decoding::kFloat:
    case Decoding::kTrellis:
      return format.groupData == GroupData::kNone;
    case Decoding::kAffine:
      return format.groupData == GroupData::kMultiplierAndZero || format.groupData == GroupData::kScaleAndZero;
    case Decoding::kE4m3:
      return format.groupData == GroupData::kScaleAndZero;
    case Decoding::kMinifloat:
    case Decoding::kCodebook:
      return format.groupData == GroupData::kScale;
    case Decoding::kBlocks:
      return format.groupData == GroupData::kSpan;
  }
  return false;
}

constexpr bool fitsIntegerKernel(const Format& format) {
  switch (format.integerKernel) {
    case IntegerKernel::kNone:
      return true;
    case IntegerKernel::kWholeRows:
      return format.decoding == Decoding::kAffine && format.groupData == GroupData::kMultiplierAndZero;
    case IntegerKernel::kGroups:
      return format.decoding == Decoding::kAffine && format.groupData == GroupData::kScaleAndZero;
    case IntegerKernel::kLookup:
      return format.hasCodebooks();
    case IntegerKernel::kTrellis:
      return format.hasTrellis();
    case IntegerKernel::kBlocks:
      return format.hasBlocks();
  }
  return false;
}

static_assert(
    [] {
      for (const Format& format : kFormats) {
        if (!hasDecoder(format) || !fitsIntegerKernel(format)) return false;
      }
      return true;
    }(),
    "No kernel reads this combination of traits.");

}  // namespace lowbit
