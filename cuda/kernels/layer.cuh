// A layer's weights as kernels see them, and the grids of its groups. lib/core/layout.h draws the bytes.
#pragma once

#include "cuda/kernels/rounding.cuh"

namespace lowbit::cuda {

constexpr unsigned kEachByte = 0x01010101U;
constexpr unsigned kSignBits = 0x80808080U;

// nvcc does not check that device code has a case for each trait. A new format must be given its own there.
static_assert(std::size(kFormats) == 10);

// Division takes some twenty instructions. This is exact where neither number passes 2^15.
struct Divisor {
  Divisor() = default;
  explicit Divisor(Index divisor) : reciprocal((1U << 31) / divisor + 1) {}
  __device__ int quotientOf(int dividend) const { return __umulhi(2 * dividend, reciprocal); }

  unsigned reciprocal;
};

// Weights with their offsets worked out, since those take divisions of 64 bits.
struct Layer {
  Layer() = default;
  explicit Layer(const Weights& weights)
      : decoding(weights.format.decoding),
        groupKind(weights.format.groupData),
        floatType(weights.format.floatType),
        block(weights.block),
        bits(weights.format.isPacked() ? weights.bits : 8 * bytesOf(floatType)),
        dimensions(weights.dimensions),
        mantissaBits(weights.mantissaBits),
        rows(weights.rows),
        columns(weights.columns),
        chunks(weights.chunks()),
        groupQuads(weights.groupColumns() / 4),
        groupBytes(weights.groupBytes()),
        codebookBytes(weights.format.hasCodebooks() ? weights.codebookBytes() : 0),
        codebookRunRows(weights.codebookRows == 0 ? INT_MAX
                        : weights.codeBits() <= 4 ? kPanelRows
                                                  : weights.codebookRows),
        panelBytes(weights.panelBytes()),
        panelGroupBytes(weights.groups() * weights.groupBytes()),
        codebookRunBytes(weights.codebooksInRow() * codebookBytes),
        groupOfQuad(groupQuads),
        gridOfQuad(block.countBits > 0 ? blockGroupColumns(bits) / 4 : groupQuads),
        codebookOfChunk(weights.codebookChunks > 0 ? weights.codebookChunks : chunks),
        codes(weights.data),
        groupData(weights.groupsOf(0)),
        codebooks(weights.codebooksOf(0)),
        rowScales(weights.format.isPacked() ? weights.rowScales() : nullptr),
        rowZeros(weights.shifted ? weights.rowZeros() : nullptr),
        starts(reinterpret_cast<const unsigned*>(weights.trellisStarts())) {}

  __device__ const std::uint8_t* codesOf(int panel) const { return codes + panel * panelBytes; }
  __device__ const std::uint8_t* groupsOf(int panel) const { return groupData + panel * panelGroupBytes; }
  __device__ const std::uint8_t* codebooksOf(int row) const {
    return codebooks + row / codebookRunRows * codebookRunBytes;
  }

  Decoding decoding;
  GroupData groupKind;
  FloatType floatType;
  BlockShape block;
  // Also the words of a chunk.
  int bits;
  int dimensions, mantissaBits;
  int rows, columns, chunks;
  int groupQuads, groupBytes, codebookBytes, codebookRunRows;
  Index panelBytes, panelGroupBytes, codebookRunBytes;
  // Within a span of block weights, the grid changes with each count.
  Divisor groupOfQuad, gridOfQuad, codebookOfChunk;
  const std::uint8_t* codes;
  const std::uint8_t* groupData;
  // Those of codes wider than 4 bits must be plain tables, as `layersOf` makes them.
  const std::uint8_t* codebooks;
  const float* rowScales;
  const float* rowZeros;
  const unsigned* starts;
};

// level = scale * multiplier * (byte - zero) - offset. A byte is a code, or what the format's tables give for it.
struct GroupGrid {
  int multiplier = 1;
  int zero = 0;
  float scale = 1;
  float offset = 0;
};

// As lib/core/blocks.h describes.
__device__ inline GroupGrid blockGrid(const BlockShape& shape, const std::uint8_t* span, int lane, int column) {
  GroupGrid grid{1, shape.hasZeros ? span[shape.zerosAt() + lane] : shape.zero(), floatAt(shape.scaleType, span, lane),
                 shape.hasOffsets ? floatAt(shape.scaleType, span + shape.unitsAt(), lane) : 0};
  if (shape.countBits == 0) return grid;
  const int count = (column & (kSlabColumns - 1)) >> (blockGroupColumns(shape.bits) == kChunkColumns ? 5 : 4);
  const int at = count * kPanelRows + lane;
  const int isNibble = shape.countBits == 4;
  grid.scale *= (span[shape.countsAt() + at] & (isNibble ? 15 : 255)) - shape.countBias();
  if (shape.hasOffsets) grid.offset *= span[shape.offsetCountsAt() + at] >> 4 * isNibble;
  return grid;
}

__device__ inline GroupGrid dualGrainedGrid(int bits, const std::uint8_t* record, int lane) {
  return bits == 8 ? GroupGrid{1, 128} : GroupGrid{(record[lane] >> bits) + 1, record[lane] & ((1 << bits) - 1)};
}

// `record` is the data of the group that has the column, and `lane` the row's place in its panel.
__device__ inline GroupGrid gridOf(const Layer& layer, const std::uint8_t* record, int lane, int column) {
  if (layer.groupKind == GroupData::kSpan) return blockGrid(layer.block, record, lane, column);
  if (layer.groupKind == GroupData::kMultiplierAndZero) return dualGrainedGrid(layer.bits, record, lane);
  const int zero = layer.groupKind == GroupData::kScaleAndZero ? record[2 * kPanelRows + lane]
                   : layer.decoding == Decoding::kCodebook     ? 128
                   : layer.decoding == Decoding::kTrellis      ? kTrellisZero
                                                               : 0;
  return {1, zero, layer.groupBytes > 0 ? floatAt(FloatType::kBfloat, record, lane) : 1};
}

// Of a quad of bytes. Dual-precision levels still lack their unit.
__device__ inline void levelsOf(const Layer& layer, Decoding decoding, const GroupGrid& grid, unsigned quad,
                                float (&levels)[4]) {
  const float scale = grid.scale * grid.multiplier;
  if (decoding == Decoding::kMinifloat) {
#pragma unroll
    for (int i = 0; i < 4; i++) levels[i] = scale * levelOfCode(layer.bits, layer.mantissaBits, quad >> 8 * i & 255);
    return;
  }
  // A conversion would be four times as slow as placing the byte under the exponent of 2^23.
  const float origin = __int_as_float(0x4b000000 + grid.zero);
#pragma unroll
  for (int i = 0; i < 4; i++) {
    levels[i] = fmaf(scale, __int_as_float(__byte_perm(quad, 0x4b000000, 0x7440 + i)) - origin, -grid.offset);
    if (decoding == Decoding::kE4m3) levels[i] = nearestE4m3(levels[i]);
  }
}

// Looks the four low nibbles up in a table of 16 bytes. Two permutations try its halves, and bit 3 chooses.
__device__ inline unsigned lookUpNibbles(uint4 table, unsigned nibbles) {
  const unsigned low = nibbles & 0x7777;
  return __byte_perm(__byte_perm(table.x, table.y, low), __byte_perm(table.z, table.w, low),
                     (nibbles >> 1 & 0x4444) | 0x3210);
}

__device__ inline unsigned lookUpBytes(uint4 table, unsigned codes) {
  return lookUpNibbles(table, __byte_perm(codes | codes >> 4, 0, 0x4420));
}

constexpr uint4 tableOf(const std::uint8_t (&bytes)[16]) {
  unsigned words[4] = {};
  for (int i = 0; i < 16; i++) words[i / 4] |= static_cast<unsigned>(bytes[i]) << (i % 4 * 8);
  return {words[0], words[1], words[2], words[3]};
}

__device__ inline unsigned blockBytes(BlockLevels levels, unsigned codes) {
  constexpr uint4 kNonlinear = tableOf(kNonlinearBytes);
  constexpr uint4 kE2m1 = tableOf(kE2m1Bytes);
  return lookUpBytes(levels == BlockLevels::kE2m1 ? kE2m1 : kNonlinear, codes);
}

// Four codes give a quad of one component. `codebook` is the one for the chunk.
__device__ inline unsigned codebookBytes(const Layer& layer, const std::uint8_t* codebook, int lane, int component,
                                         unsigned codes) {
  const int codeBits = layer.bits * layer.dimensions;
  if (codeBits <= 4)
    return lookUpBytes(__ldg(reinterpret_cast<const uint4*>(codebook + component * kWordBytes) + lane / 4), codes);
  const auto entry = [table = codebook + (component << codeBits)](unsigned code) -> unsigned {
    return __ldg(table + code);
  };
  return entry(codes & 255) | entry(codes >> 8 & 255) << 8 | entry(codes >> 16 & 255) << 16 | entry(codes >> 24) << 24;
}

// Where a quad of codes lies among the words of its chunk.
struct QuadPlace {
  // A chunk has `quads` of them.
  __device__ QuadPlace(int codeBits, int quads, int quad)
      : lowWidth(lowSliceBits(codeBits)),
        highWidth(codeBits - lowWidth),
        low(slicePlace(0, lowWidth, quad)),
        high(slicePlace(lowWidth * quads / kChunkQuads, highWidth, quad)) {}

  // With `later`, of the next quad, if that is in the same words.
  __device__ unsigned lowSlice(unsigned word, int later = 0) const {
    return word >> (low.shift + later * (lowWidth & 7)) & ((1U << lowWidth) - 1) * kEachByte;
  }

  __device__ unsigned highSlice(unsigned word, int later = 0) const {
    return (word >> (high.shift + later * highWidth) & ((1U << highWidth) - 1) * kEachByte) << lowWidth;
  }

  // The words lie `stride` apart.
  __device__ unsigned read(const unsigned* words, int stride) const {
    return lowSlice(words[low.word * stride]) | (highWidth > 0 ? highSlice(words[high.word * stride]) : 0);
  }

  int lowWidth, highWidth;
  SlicePlace low, high;
};

// The quad of codes that lies `back` + 1 before a trellis's first.
__device__ inline unsigned startCodes(unsigned starts, int bits, int back) {
  const int shift = min(back * bits, 8);
  return starts >> shift & (0xffU >> shift & ((1U << bits) - 1)) * kEachByte;
}

}  // namespace lowbit::cuda
