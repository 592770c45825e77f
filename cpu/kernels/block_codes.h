// Reading the layout of lib/core/blocks.h.
#pragma once

#include "cpu/kernels/codes.h"

LOWBIT_BEGIN_ISA

// Gives the bytes of two vectors of rows, straight from their codes.
template <int kBits, BlockLevels kLevels = BlockLevels::kCodes>
struct BlockCodes {
  static constexpr int kByteBits = BlockShape{.bits = kBits, .levels = kLevels}.byteBits();
  static constexpr int kGroupQuads = blockGroupColumns(kBits) / 4;
  static constexpr Index kChunkBytes = Index{kBits} * kWordBytes;
  // The cache lines that two vectors of a chunk amount to.
  static constexpr int kLines = ceilDiv(Index{2} * kBits * kVectorBytes, kCacheLine);

  template <int kQuad>
  LOWBIT_INLINE static Words read(const std::uint8_t* chunk, Index vector) {
    const Words codes = readQuad<kBits, kQuad>(chunk + vector * kVectorBytes);
    if constexpr (kLevels == BlockLevels::kCodes) return codes;
    return lookUpBytes(loadTable(kLevels == BlockLevels::kE2m1 ? kE2m1Bytes : kNonlinearBytes), codes);
  }
};

// Gives them from what unpackChunks wrote.
template <int kBitsOfByte, int kQuadsOfGroup>
struct UnpackedBlocks {
  static constexpr int kByteBits = kBitsOfByte;
  static constexpr int kGroupQuads = kQuadsOfGroup;
  static constexpr Index kChunkBytes = Index{2} * kChunkQuads * kVectorBytes;
  static constexpr int kLines = 0;

  template <int kQuad>
  LOWBIT_INLINE static Words read(const std::uint8_t* chunk, Index vector) {
    return reinterpret_cast<const Words*>(chunk)[Index{2} * kQuad + vector];
  }
};

// Calls body(BlockCodes).
template <class Body>
LOWBIT_INLINE void withBlockCodes(const BlockShape& shape, Body body) {
  if (shape.levels == BlockLevels::kNonlinear) return body(BlockCodes<4, BlockLevels::kNonlinear>{});
  if (shape.levels == BlockLevels::kE2m1) return body(BlockCodes<4, BlockLevels::kE2m1>{});
  withBits(shape.bits, [&](auto bits) LOWBIT_LAMBDA { body(BlockCodes<decltype(bits)::value>{}); });
}

// Writes [quad][2] vectors.
template <class Codes>
[[gnu::noinline]] void unpackChunks(const std::uint8_t* codes, Index chunks, Words* unpacked) {
  for (Index chunk = 0; chunk < chunks; chunk++, codes += Codes::kChunkBytes) {
    unroll<kChunkQuads, 2>([&](auto quad, auto v)
                               LOWBIT_LAMBDA { *unpacked++ = Codes::template read<decltype(quad)::value>(codes, v); });
  }
}

struct GroupCounts {
  // With the shape's bias.
  Words counts;
  Words offsetCounts;
};

// `span` starts at the first row's lane.
LOWBIT_INLINE GroupCounts readCounts(const BlockShape& shape, const std::uint8_t* span, Index group) {
  const Words counts = loadBytes(span + shape.countsAt() + group * kPanelRows);
  if (shape.countBits == 4) return {counts & 15, counts >> 4};
  return {counts, shape.hasOffsets ? loadBytes(span + shape.offsetCountsAt() + group * kPanelRows) : Words{}};
}

LOWBIT_INLINE Words readZeros(const BlockShape& shape, const std::uint8_t* span) {
  return shape.hasZeros ? loadBytes(span + shape.zerosAt()) : splatWord(shape.zero());
}

// Both products are exact for GGUF's types, so these are the floats that llama.cpp gives.
inline void expandBlocks(const Weights& weights, Index row, Index firstChunk, Index endChunk, float* panel) {
  const BlockShape shape = weights.block;
  for (Index chunk = firstChunk; chunk < endChunk; chunk++, panel += Index{kChunkColumns} * kPanelRows) {
    const std::uint8_t* span = weights.groupsOf(row) + chunk / weights.groupChunks * shape.spanBytes();
    Words bytes[kChunkQuads][2];
    for (Index lane = 0; lane < kPanelRows; lane += kLanes) {
      if (lane / kLanes % 2 == 0) {
        withBlockCodes(shape, [&]<class Codes>(Codes) {
          unpackChunks<Codes>(weights.codesOf(row + lane) + chunk * Codes::kChunkBytes, 1, bytes[0]);
        });
      }
      const Floats zeros = toFloats(readZeros(shape, span + lane));
      for (Index first = 0; first < kChunkColumns; first += kShortestBlockGroup) {
        Floats scales = load(shape.scaleType, span, lane);
        Floats offsets = shape.hasOffsets ? load(shape.scaleType, span + shape.unitsAt(), lane) : Floats{};
        if (shape.countBits > 0) {
          const Index group = (chunk * kChunkColumns + first) % kSlabColumns / blockGroupColumns(shape.bits);
          const GroupCounts own = readCounts(shape, span + lane, group);
          scales *= toFloats(own.counts - shape.countBias());
          offsets *= toFloats(own.offsetCounts);
        }
        for (Index column = first; column < first + kShortestBlockGroup; column += 4) {
          unroll<4>([&](auto i) LOWBIT_LAMBDA {
            const Floats levels = toFloats((bytes[column / 4][lane / kLanes % 2] >> (8 * i)) & 255U) - zeros;
            store(panel + (column + i) * kPanelRows + lane, scales * levels - offsets);
          });
        }
      }
    }
  }
}

LOWBIT_END_ISA
