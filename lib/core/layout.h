// How weights lie in memory. The layout is the same for every instruction set.
//
// Rows (output channels) are interleaved in panels of 32, so that a vector holds one lane per row and
// no kernel needs a horizontal sum.
//
// Float weights:   [panel][column][32 rows] floats of 32 or 16 bits.
//
// Integer codes:   [panel][chunk][word][32 rows][4 bytes]. A chunk is 32 columns, seen as 8 quads of 4,
// and takes one word per bit of the code. The 4 bytes of a row are the 4 columns of a quad: the operand
// of one 4-way dot product. Codes are cut into slices of 8, 4, 2 or 1 bits, low bits first (6 = 4 + 2),
// and the bytes of a slice of width w each hold 8 / w consecutive quads, the first in the lowest bits:
//
//   4 bits:  word 0 = quad 1 | quad 0,  word 1 = quad 3 | quad 2,  ...
//   5 bits:  the same four words, then word 4 = the top bits of quads 7 ... 0
//
// A codebook of d dimensions has one code for d weights (lib/core/codebook.h), so its chunk holds 8 / d quads of codes.
//
// Group data:      [panel][group], then
//   dual-grained:    32 bytes, each (multiplier - 1) << bits | zero; none at 8 bits, where zero is 128.
//                    level = multiplier * (code - zero), which fits INT8.
//   integer:         32 bfloat16 scales and 32 zero bytes.  level = scale * (code - zero).
//   dual-precision:  the same, and the level is rounded to E4M3. Codes have at most 6 bits.
//   minifloat:       32 bfloat16 scales, if it has any.  level = scale * the code's value on its ScalarGrid.
//   codebook:        the same.  level = scale * (codebook[component][code] - 128).
//   blocks:          a group is a span of lib/core/blocks.h.
//
// Row data:        a float scale for each row, then a float zero for each if shifted.
//                  weight = rowScale * (level - rowZero).
//
// Codebooks:       [run of rows][run of chunks][component], or one for the layer. A byte shuffle has a table for
//                  each 16 bytes of a vector, which are four rows. So with codes of up to 4 bits, a run is a panel and
//                  a component is 8 such tables. With more, it is one table in pieces of 16 bytes, and within each
//                  128 bytes a piece is XORed with the one before it.
//
// A trellis:       no group data. Its starts take the place of the rows' zeros, and in place of codebooks it has its
//                  outer table, XORed in the same way, and its inner one. Then [panel][chunk] bytes of headroom, which
//                  only cpu/kernels/pair_trellis_product.h reads, and a cache line to spare.
#pragma once

#include "lib/core/blocks.h"
#include "lib/core/formats.h"
#include "lib/core/matrix.h"

namespace lowbit {

constexpr int kChunkQuads = 8;
constexpr int kWordBytes = kPanelRows * 4;
constexpr int kTrellisTableBytes = kTrellisOuterEntries + kTrellisInnerEntries;

constexpr int lowSliceBits(int bits) { return bits == 8 ? 8 : bits >= 4 ? 4 : 2; }

struct SlicePlace {
  int word;
  int shift;
};

constexpr SlicePlace slicePlace(int firstWord, int width, int quad) {
  return {firstWord + quad * width / 8, quad * width % 8};
}

struct Weights {
  Format format = kFormats[0];
  int bits = 32;
  Index rows = 0;
  Index columns = 0;
  Index groupChunks = 1;
  // The columns that share a scale in a minifloat or a codebook: a multiple of kShortestGroup, or 0 for no scales.
  Index scaleColumns = 0;
  bool shifted = false;
  int mantissaBits = 0;
  int dimensions = 1;
  // Both are 0 where the layer has one codebook.
  Index codebookRows = 0;
  Index codebookChunks = 0;
  BlockShape block;
  std::uint8_t* data = nullptr;

  Index panels() const { return roundUp(rows, kStripRows) / kPanelRows; }
  Index chunks() const { return ceilDiv(columns, kChunkColumns); }
  Index groupColumns() const { return scaleColumns > 0 ? scaleColumns : groupChunks * kChunkColumns; }
  Index groups() const { return ceilDiv(chunks() * kChunkColumns, groupColumns()); }
  // A file has no group for the padding.
  Index storedGroups() const { return ceilDiv(columns, groupColumns()); }

  int codeBits() const { return bits * dimensions; }
  Index codebookBytes() const { return Index{dimensions} * (codeBits() <= 4 ? kWordBytes : Index{1} << codeBits()); }
  Index codebooksInRow() const { return codebookChunks > 0 ? ceilDiv(chunks(), codebookChunks) : 1; }
  Index codebookRunOf(Index row) const {
    return codebookRows > 0 ? row / (codeBits() <= 4 ? kPanelRows : codebookRows) : 0;
  }

  Index laneBytes() const { return format.isPacked() ? 4 : bytesOf(format.floatType); }
  Index panelBytes() const { return (format.isPacked() ? chunks() * bits : columns) * kPanelRows * laneBytes(); }
  Index groupBytes() const {
    switch (format.groupData) {
      case GroupData::kNone:
        return 0;
      case GroupData::kMultiplierAndZero:
        return bits < 8 ? kPanelRows : 0;
      case GroupData::kScaleAndZero:
        return Index{3} * kPanelRows;
      case GroupData::kScale:
        return scaleColumns > 0 ? Index{2} * kPanelRows : 0;
      case GroupData::kSpan:
        return block.spanBytes();
    }
    __builtin_unreachable();
  }
  Index groupOffset() const { return panels() * panelBytes(); }
  Index rowScaleOffset() const { return groupOffset() + panels() * groups() * groupBytes(); }
  Index rowVectors() const { return !format.isPacked() ? 0 : shifted || format.hasTrellis() ? 2 : 1; }
  Index codebookOffset() const { return rowScaleOffset() + rowVectors() * panels() * kWordBytes; }
  Index bytes() const {
    const Index codebooks =
        format.hasCodebooks() ? (codebookRunOf(panels() * kPanelRows - 1) + 1) * codebooksInRow() : 0;
    const Index trellis = format.hasTrellis() ? kTrellisTableBytes + panels() * chunks() + 64 : 0;
    return codebookOffset() + roundUp(codebooks * codebookBytes() + trellis, 64);
  }

  // Where `row`'s lane starts in the first word, or the first column, of its panel.
  std::uint8_t* codesOf(Index row) const {
    return data + row / kPanelRows * panelBytes() + row % kPanelRows * laneBytes();
  }
  // The first group of `row`'s panel.
  std::uint8_t* groupsOf(Index row) const { return data + groupOffset() + row / kPanelRows * groups() * groupBytes(); }
  float* rowScales() const { return reinterpret_cast<float*>(data + rowScaleOffset()); }
  float* rowZeros() const { return rowScales() + panels() * kPanelRows; }
  // A word for each row, with a byte for each run.
  std::uint8_t* trellisStarts() const { return reinterpret_cast<std::uint8_t*>(rowZeros()); }
  std::uint8_t* trellisTables() const { return data + codebookOffset(); }
  std::uint8_t* headroomOf(Index row) const {
    return trellisTables() + kTrellisTableBytes + row / kPanelRows * chunks();
  }
  std::uint8_t* codebooksOf(Index row) const {
    return data + codebookOffset() + codebookRunOf(row) * codebooksInRow() * codebookBytes();
  }
};

}  // namespace lowbit
