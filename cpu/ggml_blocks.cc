// The blocks of GGUF's types. Numbers in the drawings count bytes, and scales and units are halves.
//
// Codes are cut into planes. A plane of width w and length n is n bytes: byte i holds w bits each of the codes i, i +
// n, i + 2 n and so on, the first in its lowest bits.
#include <algorithm>

#include "cpu/block_packing.h"

namespace lowbit {
namespace {

using Block = const std::uint8_t*;

std::uint32_t halfAt(Block from) { return from[0] | from[1] << 8; }

// Sets the bits from kShift up of 8 / kWidth * kLength numbers. A shift of 0 clears the others.
template <int kWidth, int kLength, int kShift = 0>
void readPlane(Block __restrict plane, std::uint8_t* __restrict numbers) {
#pragma GCC unroll 8
  for (int part = 0; part < 8 / kWidth; part++, numbers += kLength) {
    for (int i = 0; i < kLength; i++)
      numbers[i] = (kShift == 0 ? 0 : numbers[i]) | ((plane[i] >> (part * kWidth)) & ((1 << kWidth) - 1)) << kShift;
  }
}

// | scale | offset, if kHasOffset | 4 of fifth bits in order, if kBits is 5 | a plane of 16 |
// Their offset is added, so it is the unit's negative.
template <int kBits, bool kHasOffset>
void readSmallBlock(Block block, SpanFields& fields) {
  fields.scale = halfAt(block);
  if (kHasOffset) fields.unit = halfAt(block + 2) ^ 0x8000;
  block += kHasOffset ? 4 : 2;
  readPlane<4, 16>(block + (kBits == 5 ? 4 : 0), fields.codes);
  for (Index i = 0; kBits == 5 && i < 4; i++) readPlane<1, 1, 4>(block + i, fields.codes + 8 * i);
}

// | scale | 32 signed codes |
void readQ8(Block block, SpanFields& fields) {
  fields.scale = halfAt(block);
  std::transform(block + 2, block + 34, fields.codes, [](std::uint8_t code) { return code ^ 128; });
}

// | exponent | a plane of 16 |. The levels are doubled, so the scale is 2^(exponent - 128), here as a bfloat16.
void readMxfp4(Block block, SpanFields& fields) {
  constexpr std::uint32_t kNan = 0x7fc0;
  fields.scale = block[0] == 255 ? kNan : block[0] < 2 ? 0x20U << block[0] : (block[0] - 1U) << 7;
  readPlane<4, 16>(block + 1, fields.codes);
}

void readPairPlanes(Block planes, SpanFields& fields) {
  for (Index half = 0; half < 2; half++) readPlane<2, 32>(planes + 32 * half, fields.codes + 128 * half);
}

// | 16: offset count over count | 2 planes of 32 | scale | unit |
void readQ2K(Block block, SpanFields& fields) {
  for (int group = 0; group < 16; group++) {
    fields.counts[group] = block[group] & 15;
    fields.offsetCounts[group] = block[group] >> 4;
  }
  readPairPlanes(block + 16, fields);
  fields.scale = halfAt(block + 80);
  fields.unit = halfAt(block + 82);
}

// From a count plus 32 to a count plus 128.
void rebias(SpanFields& fields, int groups) {
  std::for_each_n(fields.counts, groups, [](std::uint8_t& count) { count += 96; });
}

// | a plane of 32: third bits | 2 planes of 32 | counts: a plane of 8, and one of 4 for their top bits | scale |
void readQ3K(Block block, SpanFields& fields) {
  readPairPlanes(block + 32, fields);
  readPlane<1, 32, 2>(block, fields.codes);
  readPlane<4, 8>(block + 96, fields.counts);
  readPlane<2, 4, 4>(block + 104, fields.counts);
  rebias(fields, 16);
  fields.scale = halfAt(block + 108);
}

// | scale | unit | 4 counts | 4 offset counts | 4: low nibbles of the last four | a plane of 32, if kBits is 5 |
// | 4 planes of 32 |. Counts have 6 bits, and the top of each of the first eight bytes is that of a later count.
template <int kBits>
void readOffsetBlock(Block block, SpanFields& fields) {
  fields.scale = halfAt(block);
  fields.unit = halfAt(block + 2);
  for (int i = 0; i < 4; i++) {
    fields.counts[i] = block[4 + i] & 63;
    fields.offsetCounts[i] = block[8 + i] & 63;
    fields.counts[4 + i] = (block[12 + i] & 15) | (block[4 + i] >> 6) << 4;
    fields.offsetCounts[4 + i] = block[12 + i] >> 4 | (block[8 + i] >> 6) << 4;
  }
  for (Index i = 0; i < 4; i++) readPlane<4, 32>(block + (kBits == 5 ? 48 : 16) + 32 * i, fields.codes + 64 * i);
  if (kBits == 5) readPlane<1, 32, 4>(block + 16, fields.codes);
}

// | 2 planes of 64 | 2 planes of 32: top bits | 16 signed counts | scale |
void readQ6K(Block block, SpanFields& fields) {
  for (Index half = 0; half < 2; half++) {
    readPlane<4, 64>(block + 64 * half, fields.codes + 128 * half);
    readPlane<2, 32, 4>(block + 128 + 32 * half, fields.codes + 128 * half);
  }
  std::transform(block + 192, block + 208, fields.counts, [](std::uint8_t count) { return count ^ 128; });
  fields.scale = halfAt(block + 208);
}

// | scale | 2: the counts' top bits, in order | 4: their low nibbles, in order | 8 planes of 16 |
void readIq4Xs(Block block, SpanFields& fields) {
  fields.scale = halfAt(block);
  for (Index i = 0; i < 4; i++) readPlane<4, 1>(block + 4 + i, fields.counts + 2 * i);
  for (Index i = 0; i < 2; i++) readPlane<2, 1, 4>(block + 2 + i, fields.counts + 4 * i);
  rebias(fields, 8);
  for (Index i = 0; i < 8; i++) readPlane<4, 16>(block + 8 + 16 * i, fields.codes + 32 * i);
}

constexpr BlockShape withCounts(int bits, int countBits, bool hasOffsets, BlockLevels levels = BlockLevels::kCodes) {
  return {bits, kSlabColumns, FloatType::kHalf, levels, countBits, hasOffsets};
}

constexpr GgmlType kGgmlTypes[] = {
    {"Q4_0", {4, 32}, 18, readSmallBlock<4, false>},
    {"Q4_1", {.bits = 4, .spanColumns = 32, .hasOffsets = true}, 20, readSmallBlock<4, true>},
    {"Q5_0", {5, 32}, 22, readSmallBlock<5, false>},
    {"Q5_1", {.bits = 5, .spanColumns = 32, .hasOffsets = true}, 24, readSmallBlock<5, true>},
    {"Q8_0", {8, 32}, 34, readQ8},
    {"Q2_K", withCounts(2, 4, true), 84, readQ2K},
    {"Q3_K", withCounts(3, 8, false), 110, readQ3K},
    {"Q4_K", withCounts(4, 8, true), 144, readOffsetBlock<4>},
    {"Q5_K", withCounts(5, 8, true), 176, readOffsetBlock<5>},
    {"Q6_K", withCounts(6, 8, false), 210, readQ6K},
    {"IQ4_NL", {4, 32, FloatType::kHalf, BlockLevels::kNonlinear}, 18, readSmallBlock<4, false>},
    {"IQ4_XS", withCounts(4, 8, false, BlockLevels::kNonlinear), 136, readIq4Xs},
    {"MXFP4", {4, 32, FloatType::kBfloat, BlockLevels::kE2m1}, 17, readMxfp4},
};

}  // namespace

const GgmlType* findGgmlType(std::string_view name) {
  const GgmlType* found = std::ranges::find(kGgmlTypes, name, &GgmlType::name);
  return found == std::end(kGgmlTypes) ? nullptr : found;
}

}  // namespace lowbit
