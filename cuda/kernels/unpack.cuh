// From a panel's words in shared memory to a lane's share of a chunk.
//
// Lane 4 g + t takes the rows 4 g to 4 g + 3, which are one piece of 16 bytes in each word, and the quads 2 t and
// 2 t + 1. The tensor cores do not care which rows and columns a lane has, so long as tokens and outputs agree. So the
// CPU's layout needs no repacking, and codes go from there to `mma` through registers alone.
#pragma once

#include "cuda/kernels/layer.cuh"

namespace lowbit::cuda {

constexpr int kLaneRows = 4;
constexpr int kWordPieces = kWordBytes / kPieceBytes;

// Two quads of bytes for each row.
using Bytes = unsigned[kLaneRows][2];

__device__ inline int laneColumn() { return laneIndex() % 4; }
__device__ inline int laneGroup() { return laneIndex() / 4; }
__device__ inline unsigned rowIn(const uint4& piece, int row) {
  return row == 0 ? piece.x : row == 1 ? piece.y : row == 2 ? piece.z : piece.w;
}

// Four neighbouring lanes read the same piece of different words, which would be the same banks. So a word's pieces
// are permuted by its number, over the distance between those lanes' words.
__device__ inline int placeOfPiece(int bits, int word, int piece) {
  return word * kWordPieces + (piece ^ 2 * (word >> (bits >> 3) & 3));
}

// A chunk of a stage.
struct StagedChunk {
  const uint4* stage;
  int bits;
  int firstWord;
  // In the row.
  int index;

  __device__ uint4 word(int own) const { return stage[placeOfPiece(bits, firstWord + own, laneGroup())]; }
};

// A lane's pair of quads, as they are stored.
struct Codes {
  __device__ Codes(const Layer& layer, int /*panel*/, int /*firstChunk*/)
      : place(layer.bits, kChunkQuads, 2 * laneColumn()) {}

  template <class Chunk>
  __device__ __forceinline__ void read(const Layer& /*layer*/, const Chunk& chunk, Bytes& bytes) const {
    const uint4 low = chunk.word(place.low.word);
    const uint4 next = place.lowWidth == 8 ? chunk.word(place.low.word + 1) : low;
#pragma unroll
    for (int row = 0; row < kLaneRows; row++) {
      bytes[row][0] = place.lowSlice(rowIn(low, row));
      bytes[row][1] = place.lowSlice(rowIn(next, row), 1);
    }
    if (place.highWidth == 0) return;
    const uint4 high = chunk.word(place.high.word);
#pragma unroll
    for (int i = 0; i < 2 * kLaneRows; i++) bytes[i / 2][i % 2] |= place.highSlice(rowIn(high, i / 2), i % 2);
  }

  QuadPlace place;
};

struct Codebook {
  __device__ Codebook(const Layer& layer, int panel, int /*firstChunk*/)
      : pair(layer, panel, 0),
        shared(layer.bits * layer.dimensions, kChunkQuads / layer.dimensions, 2 * laneColumn() / layer.dimensions) {
#pragma unroll
    for (int row = 0; row < kLaneRows; row++)
      firsts[row] = layer.codebooksOf(panel * kPanelRows + laneGroup() * kLaneRows + row);
  }

  __device__ __forceinline__ void read(const Layer& layer, const StagedChunk& chunk, Bytes& bytes) const {
    if (layer.dimensions == 1) {
      pair.read(layer, chunk, bytes);
    } else {
      const uint4 low = chunk.word(shared.low.word);
      const uint4 high = shared.highWidth > 0 ? chunk.word(shared.high.word) : low;
#pragma unroll
      for (int row = 0; row < kLaneRows; row++)
        bytes[row][0] = bytes[row][1] = shared.lowSlice(rowIn(low, row)) | shared.highSlice(rowIn(high, row));
    }
    const int skipped = layer.codebookOfChunk.quotientOf(chunk.index) * layer.codebookBytes;
#pragma unroll
    for (int i = 0; i < 2 * kLaneRows; i++) {
      const int component = (2 * laneColumn() + i % 2) & (layer.dimensions - 1);
      bytes[i / 2][i % 2] =
          codebookBytes(layer, firsts[i / 2] + skipped, laneGroup() * kLaneRows, component, bytes[i / 2][i % 2]);
    }
  }

  Codes pair;
  // With several dimensions, both quads come from one of codes.
  QuadPlace shared;
  const std::uint8_t* firsts[kLaneRows];
};

// As lib/core/trellis.h describes. A pair of quads is held as one word of nibbles, the later quad in the high ones,
// which is how 4 bits are stored and how a permutation takes its indices. Earlier pairs come from the lanes before.
class Trellis {
 public:
  __device__ Trellis(const Layer& layer, int panel, int firstChunk) : codes_(layer, panel, 0) {
    const auto* tables = reinterpret_cast<const uint4*>(layer.codebooks);
    outer_ = tables[0];
    outerRest_ = tables[1];
    inner_ = tables[2];
    Bytes before;
    if (firstChunk > 0) {
      codes_.read(layer, ChunkInPlace{layer.codesOf(panel) + (firstChunk - 1) * layer.bits * kWordBytes}, before);
    } else {
      const uint4 starts = reinterpret_cast<const uint4*>(layer.starts)[panel * kWordPieces + laneGroup()];
#pragma unroll
      for (int i = 0; i < 2 * kLaneRows; i++)
        before[i / 2][i % 2] = startCodes(rowIn(starts, i / 2), layer.bits, kChunkQuads - 1 - 2 * laneColumn() - i % 2);
    }
#pragma unroll
    for (int row = 0; row < kLaneRows; row++) {
      last_[row] = (before[row][0] & kLowNibbles) | (before[row][1] & kLowNibbles) << 4;
      lastFifths_[row] = (before[row][0] >> 4 & kEachByte) | (before[row][1] & kEachByte << 4);
    }
  }

  __device__ __forceinline__ void read(const Layer& layer, const StagedChunk& chunk, Bytes& bytes) {
    unsigned ends[kLaneRows];
    unsigned middles[kLaneRows];
    layer.bits >= 4 ? wideWindows(chunk, ends, middles) : narrowWindows(layer, chunk, ends, middles);
#pragma unroll
    for (int i = 0; i < 2 * kLaneRows; i++) bytes[i / 2][i % 2] = lookUp(outer_, ends[i / 2], i % 2);
    if (layer.bits == 5) addFifths(chunk, ends, bytes);
#pragma unroll
    for (int row = 0; row < kLaneRows; row++) {
      // A lookup has two columns of both quads.
      const unsigned first = bytes[row][0] + lookUp(inner_, middles[row], 0);
      const unsigned second = bytes[row][1] + lookUp(inner_, middles[row], 1);
      bytes[row][0] = __byte_perm(first, second, 0x6420);
      bytes[row][1] = __byte_perm(first, second, 0x7531);
    }
  }

 private:
  static constexpr unsigned kLowNibbles = 15 * kEachByte;
  using Rows = unsigned[kLaneRows];

  struct ChunkInPlace {
    const std::uint8_t* words;

    __device__ uint4 word(int own) const {
      return reinterpret_cast<const uint4*>(words)[own * kWordPieces + laneGroup()];
    }
  };

  // Entries have 7 bits, so the half of the table that a nibble does not mean gives zero.
  __device__ static unsigned lookUp(uint4 table, unsigned nibbles, int half) {
    return permuteOrSign(table.x, table.y, nibbles >> 16 * half) +
           permuteOrSign(table.z, table.w, (nibbles ^ 0x88888888U) >> 16 * half);
  }

  // The pair that lies `back` pairs before this lane's.
  __device__ static unsigned earlier(unsigned own, unsigned ofLastChunk, int back) {
    return __shfl_sync(kAllLanes, laneColumn() + back >= 4 ? ofLastChunk : own, laneColumn() + 4 - back, 4);
  }

  // The pair that starts one quad before `pair`.
  __device__ static unsigned between(unsigned pair, unsigned before) {
    return (pair << 4 & ~kLowNibbles) | (before >> 4 & kLowNibbles);
  }

  __device__ __forceinline__ void wideWindows(const StagedChunk& chunk, Rows& ends, Rows& middles) {
    const uint4 words = chunk.word(laneColumn());
#pragma unroll
    for (int row = 0; row < kLaneRows; row++) {
      const unsigned c0 = rowIn(words, row);
      const unsigned c2 = earlier(c0, last_[row], 1);
      ends[row] = c0 ^ c2;
      middles[row] = between(c0, c2);
      last_[row] = c0;
    }
  }

  __device__ __forceinline__ void narrowWindows(const Layer& layer, const StagedChunk& chunk, Rows& ends,
                                                Rows& middles) {
    Bytes codes;
    codes_.read(layer, chunk, codes);
#pragma unroll
    for (int row = 0; row < kLaneRows; row++) {
      const unsigned c0 = codes[row][0] | codes[row][1] << 4;
      const unsigned c2 = earlier(c0, last_[row], 1);
      const unsigned c4 = earlier(c0, last_[row], 2);
      const unsigned c1 = between(c0, c2);
      const unsigned c3 = between(c2, c4);
      ends[row] = c0 ^ c3;
      middles[row] = c1 + c2;
      if (layer.bits == 2) {
        ends[row] = (4 * c0 + c1) ^ (4 * c4 + between(c4, earlier(c0, last_[row], 3)));
        middles[row] = 4 * c2 + c3;
      }
      last_[row] = c0;
    }
  }

  // The second half of the outer table is stored XORed with the first.
  __device__ __forceinline__ void addFifths(const StagedChunk& chunk, const Rows& ends, Bytes& bytes) {
    const uint4 words = chunk.word(4);
#pragma unroll
    for (int row = 0; row < kLaneRows; row++) {
      const unsigned bits = rowIn(words, row) >> 2 * laneColumn();
      const unsigned fifths = (bits & kEachByte) | (bits << 3 & kEachByte << 4);
      const unsigned isHigh = fifths ^ earlier(fifths, lastFifths_[row], 1);
#pragma unroll
      for (int half = 0; half < 2; half++)
        bytes[row][half] ^= lookUp(outerRest_, ends[row], half) & permuteOrSign(0xff00, 0, isHigh >> 16 * half);
      lastFifths_[row] = fifths;
    }
  }

  Codes codes_;
  uint4 outer_, outerRest_, inner_;
  Rows last_, lastFifths_;
};

}  // namespace lowbit::cuda
