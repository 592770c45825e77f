// Reading the layout of lib/core/layout.h. A lane takes a row of a panel, so a warp reads each word as one line.
#pragma once

#include "cuda/kernels/cases.cuh"
#include "cuda/kernels/rounding.cuh"

namespace lowbit::cuda {

constexpr unsigned kEachByte = 0x01010101U;
constexpr unsigned kSignBits = 0x80808080U;

// A chunk of one row, a byte for each column.
using Quads = unsigned[kChunkQuads];

// The codes of a chunk, whose words lie `stride` words apart.
template <int kBits, int kQuads = kChunkQuads>
__device__ __forceinline__ void readCodes(const unsigned* chunk, int stride, Quads& quads) {
  constexpr int kLow = lowSliceBits(kBits);
  constexpr int kWords = kBits * kQuads / kChunkQuads;
  unsigned words[kWords];
#pragma unroll
  for (int word = 0; word < kWords; word++) words[word] = chunk[word * stride];
#pragma unroll
  for (int quad = 0; quad < kQuads; quad++) {
    const auto slice = [&](int firstWord, int width) {
      const SlicePlace place = slicePlace(firstWord, width, quad);
      return words[place.word] >> place.shift & ((1U << width) - 1) * kEachByte;
    };
    quads[quad] = slice(0, kLow);
    if constexpr (kLow < kBits) quads[quad] |= slice(kLow * kQuads / kChunkQuads, kBits - kLow) << kLow;
  }
}

constexpr uint4 tableOf(const std::uint8_t (&bytes)[16]) {
  unsigned words[4] = {};
  for (int i = 0; i < 16; i++) words[i / 4] |= static_cast<unsigned>(bytes[i]) << (i % 4 * 8);
  return {words[0], words[1], words[2], words[3]};
}

// Division takes some twenty instructions. This is exact where neither number passes 2^15.
struct Divisor {
  explicit Divisor(Index divisor) : reciprocal((1U << 31) / divisor + 1) {}
  __device__ int quotientOf(int dividend) const { return __umulhi(2 * dividend, reciprocal); }

  unsigned reciprocal;
};

// Weights with their offsets worked out, since those take divisions of 64 bits.
struct Layer {
  explicit Layer(const Weights& weights)
      : decoding(weights.format.decoding),
        groupKind(weights.format.groupData),
        integerKernel(weights.format.integerKernel),
        floatType(weights.format.floatType),
        block(weights.block),
        bits(weights.bits),
        dimensions(weights.dimensions),
        mantissaBits(weights.mantissaBits),
        rows(weights.rows),
        columns(weights.columns),
        chunks(weights.chunks()),
        groups(weights.storedGroups()),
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
        codebookOfChunk(weights.codebookChunks > 0 ? weights.codebookChunks : chunks),
        codes(weights.data),
        groupData(weights.groupsOf(0)),
        codebooks(weights.codebooksOf(0)),
        rowScales(weights.format.isPacked() ? weights.rowScales() : nullptr),
        rowZeros(weights.shifted ? weights.rowZeros() : nullptr),
        starts(reinterpret_cast<const unsigned*>(weights.trellisStarts())) {}

  Decoding decoding;
  GroupData groupKind;
  IntegerKernel integerKernel;
  FloatType floatType;
  BlockShape block;
  int bits, dimensions, mantissaBits;
  int rows, columns, chunks, groups;
  int groupQuads, groupBytes, codebookBytes, codebookRunRows;
  Index panelBytes, panelGroupBytes, codebookRunBytes;
  Divisor groupOfQuad, codebookOfChunk;
  const std::uint8_t* codes;
  const std::uint8_t* groupData;
  // Those of codes wider than 4 bits must be plain tables of signed bytes, as `layerOf` makes them.
  const std::uint8_t* codebooks;
  const float* rowScales;
  const float* rowZeros;
  const unsigned* starts;
};

Layer layerOf(Gpu& gpu, const Weights& weights);

// level = scale * multiplier * (number - offset), for the number that a kernel holds in place of a code.
struct GroupGrid {
  int multiplier = 1;
  int offset = 0;
  float scale = 1;
};

// Branches on the format are taken by whole warps, and once for 32 weights.
class RowReader {
 public:
  __device__ RowReader(const Layer& layer, int row)
      : layer_(layer),
        lane_(row % kPanelRows),
        words_(reinterpret_cast<const unsigned*>(layer.codes + row / kPanelRows * layer.panelBytes) + lane_),
        groups_(layer.groupData + row / kPanelRows * layer.panelGroupBytes),
        codebooks_(layer.codebooks + row / layer.codebookRunRows * layer.codebookRunBytes),
        starts_(layer.starts + row) {}

  // The grid of the codes as they are stored.
  __device__ __forceinline__ GroupGrid codeGrid(int group) const {
    return withCase<kLastGroupData>(layer_.groupKind, [&](auto kind) { return gridOf(kind, dataOf(group)); });
  }

  // The grid of `signedBytes`.
  __device__ __forceinline__ GroupGrid byteGrid(int group) const {
    return withCase<kLastIntegerKernel>(layer_.integerKernel, [&](auto kernel) { return byteGridOf(kernel, group); });
  }

  __device__ __forceinline__ void codes(int chunk, Quads& quads) const {
    const unsigned* own = words_ + chunk * layer_.bits * kPanelRows;
    if (layer_.bits == 4) return readCodes<4>(own, kPanelRows, quads);
    if (layer_.bits == 8) return readCodes<8>(own, kPanelRows, quads);
    if (layer_.bits == 3) return readCodes<3>(own, kPanelRows, quads);
    if (layer_.bits == 2) return readCodes<2>(own, kPanelRows, quads);
    if (layer_.bits == 5) return readCodes<5>(own, kPanelRows, quads);
    readCodes<6>(own, kPanelRows, quads);
  }

  // For the formats that take integer inputs.
  __device__ __forceinline__ void signedBytes(int chunk, Quads& quads) const {
    if (layer_.decoding == Decoding::kCodebook) return lookUp(chunk, quads);
    if (layer_.decoding == Decoding::kTrellis) return followTrellis(chunk, quads);
    codes(chunk, quads);
    // multiplier * (code - zero) + 128 fits a byte, so the carries of the product and of the offset cancel.
    const GroupGrid grid =
        withCase<kLastIntegerKernel>(layer_.integerKernel, [&](auto kernel) { return wideningOf(kernel, chunk); });
    const unsigned offsets = kSignBits - grid.multiplier * grid.offset * kEachByte;
#pragma unroll
    for (unsigned& quad : quads) quad = (quad * grid.multiplier + offsets) ^ kSignBits;
  }

  // What the row's scale multiplies. Columns past the last are finite.
  __device__ __forceinline__ void levels(int chunk, float (&levels)[kChunkColumns]) const {
    if (layer_.decoding == Decoding::kFloat) {
      const auto* panel = reinterpret_cast<const std::uint8_t*>(words_ - lane_);
#pragma unroll
      for (int i = 0; i < kChunkColumns; i++) {
        const int column = chunk * kChunkColumns + i;
        levels[i] = column < layer_.columns ? floatAt(layer_.floatType, panel, column * kPanelRows + lane_) : 0;
      }
      return;
    }
    if (layer_.decoding == Decoding::kBlocks) return blockLevels(chunk, levels);
    Quads quads;
    if (layer_.decoding == Decoding::kTrellis) {
      followTrellis(chunk, quads);
    } else {
      layer_.decoding == Decoding::kCodebook ? lookUp(chunk, quads) : codes(chunk, quads);
    }
#pragma unroll
    for (int first = 0; first < kChunkColumns; first += kShortestGroup) {
      const GroupGrid grid = codeGrid(layer_.groupOfQuad.quotientOf(chunk * kChunkQuads + first / 4));
      const float scale = grid.scale * grid.multiplier;
      withCase<kLastDecoding>(layer_.decoding, [&](auto decoding) {
#pragma unroll
        for (int i = first; i < first + kShortestGroup; i++)
          levels[i] = levelOf(decoding, quads[i / 4] >> (i % 4 * 8) & 255, scale, grid.offset);
      });
    }
  }

 private:
  // As lib/core/blocks.h describes.
  __device__ __forceinline__ void blockLevels(int chunk, float (&levels)[kChunkColumns]) const {
    const BlockShape& shape = layer_.block;
    const std::uint8_t* span = dataOf(groupOf(chunk));
    Quads quads;
    codes(chunk, quads);
    if (shape.levels != BlockLevels::kCodes) {
      constexpr uint4 kNonlinear = tableOf(kNonlinearBytes);
      constexpr uint4 kE2m1 = tableOf(kE2m1Bytes);
#pragma unroll
      for (unsigned& quad : quads) quad = fromRegisters(shape.levels == BlockLevels::kE2m1 ? kE2m1 : kNonlinear, quad);
    }
    const int zero = shape.hasZeros ? span[shape.zerosAt() + lane_] : shape.zero();
#pragma unroll
    for (int first = 0; first < kChunkColumns; first += kShortestBlockGroup) {
      float scale = floatAt(shape.scaleType, span, lane_);
      float offset = shape.hasOffsets ? floatAt(shape.scaleType, span + shape.unitsAt(), lane_) : 0;
      if (shape.countBits > 0) {
        const int column = (chunk * kChunkColumns + first) % kSlabColumns;
        const int at = column / blockGroupColumns(shape.bits) * kPanelRows + lane_;
        const int isNibble = shape.countBits == 4;
        scale *= (span[shape.countsAt() + at] & (isNibble ? 15 : 255)) - shape.countBias();
        if (shape.hasOffsets) offset *= span[shape.offsetCountsAt() + at] >> 4 * isNibble;
      }
#pragma unroll
      for (int i = first; i < first + kShortestBlockGroup; i++)
        levels[i] = scale * (static_cast<int>(quads[i / 4] >> (i % 4 * 8) & 255) - zero) - offset;
    }
  }

  // Block weights take only `blockLevels`, and float inputs.
  __device__ GroupGrid gridOf(Case<GroupData::kSpan>, const std::uint8_t* /*data*/) const { return {}; }
  __device__ GroupGrid wideningOf(Case<IntegerKernel::kBlocks>, int /*chunk*/) const { return {}; }
  __device__ GroupGrid byteGridOf(Case<IntegerKernel::kBlocks>, int /*group*/) const { return {}; }
  __device__ float levelOf(Case<Decoding::kBlocks>, int /*code*/, float /*scale*/, int /*zero*/) const { return 0; }

  __device__ GroupGrid gridOf(Case<GroupData::kNone>, const std::uint8_t* /*data*/) const { return {}; }

  __device__ GroupGrid gridOf(Case<GroupData::kMultiplierAndZero>, const std::uint8_t* data) const {
    if (layer_.bits == 8) return {1, 128};
    return {(data[lane_] >> layer_.bits) + 1, data[lane_] & ((1 << layer_.bits) - 1)};
  }

  __device__ GroupGrid gridOf(Case<GroupData::kScaleAndZero>, const std::uint8_t* data) const {
    return {1, data[2 * kPanelRows + lane_], groupScale(data)};
  }

  __device__ GroupGrid gridOf(Case<GroupData::kScale>, const std::uint8_t* data) const {
    return {1, 0, layer_.groupBytes > 0 ? groupScale(data) : 1};
  }

  // The part of a group's grid that `signedBytes` applies to plain codes.
  __device__ GroupGrid wideningOf(Case<IntegerKernel::kNone>, int /*chunk*/) const { return {1, 128}; }
  __device__ GroupGrid wideningOf(Case<IntegerKernel::kGroups>, int /*chunk*/) const { return {1, 128}; }
  __device__ GroupGrid wideningOf(Case<IntegerKernel::kLookup>, int /*chunk*/) const { return {1, 128}; }
  __device__ GroupGrid wideningOf(Case<IntegerKernel::kTrellis>, int /*chunk*/) const { return {1, 128}; }

  __device__ GroupGrid wideningOf(Case<IntegerKernel::kWholeRows>, int chunk) const {
    return gridOf(Case<GroupData::kMultiplierAndZero>{}, dataOf(groupOf(chunk)));
  }

  // The part that it leaves.
  __device__ GroupGrid byteGridOf(Case<IntegerKernel::kNone>, int /*group*/) const { return {}; }
  __device__ GroupGrid byteGridOf(Case<IntegerKernel::kWholeRows>, int /*group*/) const { return {}; }
  __device__ GroupGrid byteGridOf(Case<IntegerKernel::kTrellis>, int /*group*/) const { return {}; }

  __device__ GroupGrid byteGridOf(Case<IntegerKernel::kGroups>, int group) const {
    const GroupGrid grid = gridOf(Case<GroupData::kScaleAndZero>{}, dataOf(group));
    return {1, grid.offset - 128, grid.scale};
  }

  __device__ GroupGrid byteGridOf(Case<IntegerKernel::kLookup>, int group) const {
    return gridOf(Case<GroupData::kScale>{}, dataOf(group));
  }

  // Float weights have no codes, and never come here.
  __device__ float levelOf(Case<Decoding::kFloat>, int /*code*/, float /*scale*/, int /*zero*/) const {
    __builtin_unreachable();
  }

  __device__ float levelOf(Case<Decoding::kAffine>, int code, float scale, int zero) const {
    return scale * (code - zero);
  }

  __device__ float levelOf(Case<Decoding::kE4m3>, int code, float scale, int zero) const {
    return kDualPrecisionUnit * nearestE4m3(scale * (code - zero));
  }

  __device__ float levelOf(Case<Decoding::kMinifloat>, int code, float scale, int /*zero*/) const {
    return scale * levelOfCode(layer_.bits, layer_.mantissaBits, code);
  }

  __device__ float levelOf(Case<Decoding::kCodebook>, int byte, float scale, int /*zero*/) const {
    return scale * static_cast<std::int8_t>(byte);
  }

  __device__ float levelOf(Case<Decoding::kTrellis>, int byte, float /*scale*/, int /*zero*/) const {
    return static_cast<std::int8_t>(byte);
  }

  __device__ const std::uint8_t* dataOf(int group) const { return groups_ + group * layer_.groupBytes; }

  __device__ float groupScale(const std::uint8_t* data) const {
    return widenBfloat(reinterpret_cast<const std::uint16_t*>(data)[lane_]);
  }

  __device__ int groupOf(int chunk) const { return layer_.groupOfQuad.quotientOf(chunk * kChunkQuads); }

  // Two permutations look four codes up in the halves of a table of 16 bytes, and bit 3 chooses between them.
  __device__ static unsigned fromRegisters(uint4 table, unsigned codes) {
    const unsigned low = codes & 7 * kEachByte;
    const unsigned selectors = __byte_perm(low | low >> 4, 0, 0x4420);
    const unsigned isHigh = (codes >> 3 & kEachByte) * 255;
    return (__byte_perm(table.x, table.y, selectors) & ~isHigh) | (__byte_perm(table.z, table.w, selectors) & isHigh);
  }

  __device__ static unsigned fromMemory(const std::uint8_t* table, unsigned codes) {
    return table[codes & 255] | table[codes >> 8 & 255] << 8 | table[codes >> 16 & 255] << 16 |
           table[codes >> 24] << 24;
  }

  // Four codes give a quad of weights for each component.
  template <int kDimensions>
  __device__ __forceinline__ void expand(const Quads& indices, const std::uint8_t* codebook, Quads& quads) const {
    const int codeBits = layer_.bits * kDimensions;
#pragma unroll
    for (int component = 0; component < kDimensions; component++) {
      if (codeBits <= 4) {
        const uint4 table = reinterpret_cast<const uint4*>(codebook + component * kWordBytes)[lane_ / 4];
#pragma unroll
        for (int quad = component; quad < kChunkQuads; quad += kDimensions)
          quads[quad] = fromRegisters(table, indices[quad / kDimensions]) ^ kSignBits;
      } else {
#pragma unroll
        for (int quad = component; quad < kChunkQuads; quad += kDimensions)
          quads[quad] = fromMemory(codebook + (component << codeBits), indices[quad / kDimensions]);
      }
    }
  }

  __device__ __forceinline__ void lookUp(int chunk, Quads& quads) const {
    const std::uint8_t* codebook = codebooks_ + layer_.codebookOfChunk.quotientOf(chunk) * layer_.codebookBytes;
    const unsigned* own = words_ + chunk * layer_.bits * kPanelRows;
    Quads indices;
    if (layer_.dimensions == 1) {
      codes(chunk, indices);
      return expand<1>(indices, codebook, quads);
    }
    if (layer_.dimensions == 4) {
      readCodes<8, 2>(own, kPanelRows, indices);
      return expand<4>(indices, codebook, quads);
    }
    if (layer_.bits == 2) {
      readCodes<4, 4>(own, kPanelRows, indices);
    } else if (layer_.bits == 3) {
      readCodes<6, 4>(own, kPanelRows, indices);
    } else {
      readCodes<8, 4>(own, kPanelRows, indices);
    }
    expand<2>(indices, codebook, quads);
  }

  // As lib/core/trellis.h describes. The windows of a chunk's first quads reach into the chunk before.
  __device__ __forceinline__ void followTrellis(int chunk, Quads& quads) const {
    Quads before = {};
    Quads own;
    if (chunk > 0) {
      codes(chunk - 1, before);
    } else {
#pragma unroll
      for (int back = 0; back < 4; back++) {
        const int shift = back * layer_.bits;
        before[kChunkQuads - 1 - back] = *starts_ >> shift & (0xffU >> shift & ((1U << layer_.bits) - 1)) * kEachByte;
      }
    }
    codes(chunk, own);
    const auto* tables = reinterpret_cast<const uint4*>(codebooks_);
    const uint4 outer = tables[0];
    const uint4 outerRest = tables[1];
    const uint4 inner = tables[2];
#pragma unroll
    for (int quad = 0; quad < kChunkQuads; quad++) {
      const auto c = [&](int back) { return quad >= back ? own[quad - back] : before[kChunkQuads + quad - back]; };
      unsigned ends = c(0) ^ c(2);
      unsigned middle = c(1);
      if (layer_.bits == 2) {
        ends = (4 * c(0) + c(1)) ^ (4 * c(4) + c(5));
        middle = 4 * c(2) + c(3);
      } else if (layer_.bits == 3) {
        ends = c(0) ^ c(3);
        middle = c(1) + c(2);
      }
      unsigned found = fromRegisters(outer, ends);
      if (layer_.bits == 5) found ^= fromRegisters(outerRest, ends) & (ends >> 4 & kEachByte) * 255;
      quads[quad] = (found + fromRegisters(inner, middle) + (128 - kTrellisZero) * kEachByte) ^ kSignBits;
    }
  }

  const Layer& layer_;
  int lane_;
  const unsigned* words_;
  const std::uint8_t* groups_;
  const std::uint8_t* codebooks_;
  const unsigned* starts_;
};

}  // namespace lowbit::cuda
