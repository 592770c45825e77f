// What turns a lane's bytes into the left operands of `mma`. Each policy has:
//
//   kEncoding   that of the tokens, which decides the instruction
//   next        a step's words for each row: one chunk, or two in INT4
//   finish      from a whole sum to the sum of a row's levels times the token's
#pragma once

#include "cuda/kernels/product.cuh"
#include "cuda/kernels/unpack.cuh"

namespace lowbit::cuda {

// The records of the groups that are in flight, in a ring.
struct StagedGroups {
  const std::uint8_t* ring;
  int mask;

  __device__ const std::uint8_t* recordAt(const Layer& layer, int quad) const {
    return ring + (layer.groupOfQuad.quotientOf(quad) & mask) * layer.groupBytes;
  }
};

// The grids of a lane's rows, read again only when they change.
struct LaneGrids {
  template <class Read>
  __device__ __forceinline__ void moveTo(const Layer& layer, const StagedGroups& groups, int chunk, Read read) {
    const int quad = chunk * kChunkQuads + 2 * laneColumn();
    const int wanted = layer.gridOfQuad.quotientOf(quad);
    if (wanted == held) return;
    held = wanted;
#pragma unroll
    for (int row = 0; row < kLaneRows; row++)
      ofRows[row] = read(groups.recordAt(layer, quad), laneGroup() * kLaneRows + row, 4 * quad);
  }

  int held = -1;
  GroupGrid ofRows[kLaneRows];
};

struct InIntegers {
  using Sum = int;

  // Sums wrap, and the result fits.
  __device__ static float finish(const Layer& /*layer*/, const GroupGrid& grid, int sum, float total) {
    const unsigned levels = sum - static_cast<unsigned>(grid.zero) * static_cast<int>(total);
    return grid.scale * static_cast<float>(static_cast<int>(levels * grid.multiplier));
  }

  __device__ static GroupGrid gridOfRow(const Layer& layer, int row) {
    return gridOf(layer, layer.groupsOf(row / kPanelRows), row % kPanelRows, 0);
  }
};

struct InFloats {
  using Sum = float;

  __device__ static float finish(const Layer& layer, const GroupGrid& /*grid*/, float sum, float /*total*/) {
    return layer.decoding == Decoding::kE4m3 ? kDualPrecisionUnit * sum : sum;
  }

  __device__ static GroupGrid gridOfRow(const Layer& /*layer*/, int /*row*/) { return {}; }
};

// A row with one grid. Its bytes are multiplied as they are.
template <class Unpacker>
struct PlainBytes : InIntegers {
  static constexpr Encoding kEncoding = Encoding::kInt8;

  __device__ PlainBytes(const Layer& layer, int panel, int firstChunk) : unpacker(layer, panel, firstChunk) {}

  __device__ __forceinline__ void next(const Layer& layer, const StagedChunk& chunk, const StagedGroups& /*groups*/,
                                       Bytes& words) {
    unpacker.read(layer, chunk, words);
  }

  Unpacker unpacker;
};

// Dual-grained weights become their levels plus 128. Those fit a byte, so the carries of the product and of the offset
// cancel. Other plain codes have one grid, and stay as they are.
struct WidenedCodes : PlainBytes<Codes> {
  using PlainBytes::PlainBytes;

  __device__ __forceinline__ void next(const Layer& layer, const StagedChunk& chunk, const StagedGroups& groups,
                                       Bytes& words) {
    unpacker.read(layer, chunk, words);
    if (layer.groupKind != GroupData::kMultiplierAndZero) return;
    grids.moveTo(layer, groups, chunk.index, [&](const std::uint8_t* record, int lane, int /*column*/) {
      const GroupGrid grid = dualGrainedGrid(layer.bits, record, lane);
      return GroupGrid{grid.multiplier, static_cast<int>(kSignBits - grid.multiplier * grid.zero * kEachByte)};
    });
#pragma unroll
    for (int i = 0; i < 2 * kLaneRows; i++)
      words[i / 2][i % 2] = words[i / 2][i % 2] * grids.ofRows[i / 2].multiplier + grids.ofRows[i / 2].zero;
  }

  __device__ static GroupGrid gridOfRow(const Layer& layer, int row) {
    return layer.groupKind == GroupData::kMultiplierAndZero ? GroupGrid{1, 128} : InIntegers::gridOfRow(layer, row);
  }

  LaneGrids grids;
};

// Codes of up to 4 bits with one grid. A word has both of the lane's quads of one chunk.
struct Nibbles : InIntegers {
  static constexpr Encoding kEncoding = Encoding::kInt4;

  __device__ Nibbles(const Layer& layer, int panel, int firstChunk) : codes(layer, panel, firstChunk) {}

  __device__ __forceinline__ void next(const Layer& layer, StagedChunk chunk, const StagedGroups& /*groups*/,
                                       Bytes& words) const {
#pragma unroll
    for (int half = 0; half < 2; half++, chunk.firstWord += layer.bits) {
      if (layer.bits == 4) {
        const uint4 stored = chunk.word(laneColumn());
#pragma unroll
        for (int row = 0; row < kLaneRows; row++) words[row][half] = rowIn(stored, row);
        continue;
      }
      Bytes bytes;
      codes.read(layer, chunk, bytes);
#pragma unroll
      for (int row = 0; row < kLaneRows; row++) words[row][half] = bytes[row][0] | bytes[row][1] << 4;
    }
  }

  Codes codes;
};

// Levels are worked out in FP32, with their groups' scales, and rounded once. BF16 has the range for any of them.
template <class Unpacker, Encoding kTokens = Encoding::kBfloat>
struct Levels : InFloats {
  static constexpr Encoding kEncoding = kTokens;
  static constexpr int kWords = bitsOf(kEncoding) / 4;

  __device__ Levels(const Layer& layer, int panel, int firstChunk) : unpacker(layer, panel, firstChunk) {}

  __device__ __forceinline__ void next(const Layer& layer, const StagedChunk& chunk, const StagedGroups& groups,
                                       unsigned (&words)[kLaneRows][kWords]) {
    constexpr bool kHasPlainCodes = std::is_same_v<Unpacker, Codes>;
    Bytes bytes;
    unpacker.read(layer, chunk, bytes);
    if (kHasPlainCodes && layer.block.levels != BlockLevels::kCodes) {
#pragma unroll
      for (int i = 0; i < 2 * kLaneRows; i++) bytes[i / 2][i % 2] = blockBytes(layer.block.levels, bytes[i / 2][i % 2]);
    }
    grids.moveTo(layer, groups, chunk.index,
                 [&](const std::uint8_t* record, int lane, int column) { return gridOf(layer, record, lane, column); });
    // One branch for all the lane's weights.
    if (kHasPlainCodes && kEncoding == Encoding::kBfloat) {
      if (layer.decoding == Decoding::kMinifloat) return convert<Decoding::kMinifloat>(layer, bytes, words);
      if (layer.decoding == Decoding::kE4m3) return convert<Decoding::kE4m3>(layer, bytes, words);
    }
    convert<Decoding::kAffine>(layer, bytes, words);
  }

  template <Decoding kDecoding>
  __device__ __forceinline__ void convert(const Layer& layer, const Bytes& bytes,
                                          unsigned (&words)[kLaneRows][kWords]) const {
#pragma unroll
    for (int i = 0; i < 2 * kLaneRows; i++) {
      float levels[4];
      levelsOf(layer, kDecoding, grids.ofRows[i / 2], bytes[i / 2][i % 2], levels);
      if constexpr (kEncoding == Encoding::kE4m3) {
        words[i / 2][i % 2] = e4m3Pair(levels[0], levels[1]) | e4m3Pair(levels[2], levels[3]) << 16;
      } else {
        words[i / 2][i % 2 * 2] = bfloatPair(levels[0], levels[1]);
        words[i / 2][i % 2 * 2 + 1] = bfloatPair(levels[2], levels[3]);
      }
    }
  }

  __device__ static float finish(const Layer& layer, const GroupGrid& grid, float sum, float total) {
    return InFloats::finish(layer, grid, kEncoding == Encoding::kE4m3 ? sum * (1 / kE4m3Unit) : sum, total);
  }

  Unpacker unpacker;
  LaneGrids grids;
};

// Weights of 16 bits. A word has two columns, in each of which a lane's rows are half a piece.
template <Encoding kTokens>
struct ShortFloats : InFloats {
  static constexpr Encoding kEncoding = kTokens;

  __device__ ShortFloats(const Layer& /*layer*/, int /*panel*/, int /*firstChunk*/) {}

  __device__ __forceinline__ void next(const Layer& /*layer*/, const StagedChunk& chunk, const StagedGroups& /*groups*/,
                                       unsigned (&words)[kLaneRows][4]) const {
#pragma unroll
    for (int pair = 0; pair < 4; pair++) {
      const auto column = [&](int which) {
        const int place = placeOfPiece(16, chunk.firstWord + 4 * laneColumn() + pair, 4 * which + laneGroup() / 2);
        return reinterpret_cast<const uint2*>(chunk.stage + place)[laneGroup() % 2];
      };
      const uint2 first = column(0);
      const uint2 second = column(1);
#pragma unroll
      for (int row = 0; row < kLaneRows; row++)
        words[row][pair] =
            __byte_perm(row < 2 ? first.x : first.y, row < 2 ? second.x : second.y, row % 2 == 0 ? 0x5410 : 0x7632);
    }
  }
};

}  // namespace lowbit::cuda
