// Unpackers turn the codes of a vector of rows into bytes, a quad at a time. Each has
//
//   kChunkWords        the words of a chunk
//   spansOf(w, row)    where the data lies that holds for a run of chunks, a span
//   enter(span, lane)  reads that data
//   widen<quad>(chunk) the bytes
#pragma once

#include "cpu/kernels/codes.h"

namespace lowbit::LOWBIT_ISA {

struct Spans {
  const std::uint8_t* data;
  Index bytes;
  Index chunks;
};

// byte = code
template <int kBits>
struct PlainCodes {
  static constexpr int kChunkWords = kBits;

  static Spans spansOf(const Weights& weights, Index /*row*/) { return {weights.data, 0, weights.chunks()}; }
  LOWBIT_INLINE void enter(const std::uint8_t* /*span*/, Index /*lane*/) {}

  template <int kQuad>
  LOWBIT_INLINE Words widen(const std::uint8_t* chunk) const {
    return readQuad<kBits, kQuad>(chunk);
  }
};

// byte = multiplier * (code - zero) + 128, two bytes to a 16-bit lane. Each result fits its byte, so the
// carries of the product and of the offset cancel.
template <int kBits>
struct Widener {
  static constexpr int kChunkWords = kBits;
  static constexpr int kFusedTokens = kRegisters / 4;
  Pairs multipliers;
  Pairs offsets;

  static Spans spansOf(const Weights& weights, Index row) {
    return {weights.groupsOf(row), kPanelRows, weights.groupChunks};
  }

  LOWBIT_INLINE void enter(const std::uint8_t* group, Index lane) {
    const DualGroup dual = readDualGroup<kBits>(group, lane);
    multipliers = bitCast<Pairs>(dual.multipliers | dual.multipliers << 16);
    const Words zeros = dual.zeros | dual.zeros << 16;
    offsets = std::uint16_t{0x8080} - bitCast<Pairs>(zeros | zeros << 8) * multipliers;
  }

  template <int kQuad>
  LOWBIT_INLINE Words widen(const std::uint8_t* chunk) const {
    const Words codes = readQuad<kBits, kQuad>(chunk);
    if constexpr (kBits == 8) return codes;
    return bitCast<Words>(bitCast<Pairs>(codes) * multipliers + offsets);
  }
};

// tables[indices / 16][indices % 16], for indices below 16 * kTables.
template <int kTables>
LOWBIT_INLINE Words lookUpAcross(const Words* tables, Words indices) {
  if constexpr (kTables == 1) {
    return lookUpBytes(tables[0], indices);
  } else {
    constexpr std::uint8_t kHalf = 8 * kTables;
    const Words within = indices & ((kHalf - 1) * 0x01010101U);
    const auto low = bitCast<Bytes>(lookUpAcross<kTables / 2>(tables, within));
    const auto high = bitCast<Bytes>(lookUpAcross<kTables / 2>(tables + kTables / 2, within));
    return bitCast<Words>(bitCast<Bytes>(indices) == bitCast<Bytes>(within) ? low : high);
  }
}

// byte = book[code]
template <int kBits>
struct Lookup {
  static constexpr int kChunkWords = kBits;
  static constexpr int kFusedTokens = !kTuned ? 0 : kBits == 4 ? kRegisters / 4 : 2;
  static constexpr int kTables = kBits <= 4 ? 1 : 1 << (kBits - 4);
  Words tables[kTables];

  static Spans spansOf(const Weights& weights, Index /*row*/) { return {weights.book(), 0, weights.chunks()}; }

  LOWBIT_INLINE void enter(const std::uint8_t* book, Index /*lane*/) {
    unroll<kTables>([&](auto table) LOWBIT_LAMBDA { tables[table] = loadTable(book + 16 * table); });
  }

  template <int kQuad>
  LOWBIT_INLINE Words widen(const std::uint8_t* chunk) const {
    return lookUpAcross<kTables>(tables, readQuad<kBits, kQuad>(chunk));
  }
};

// Calls body(std::type_identity<Unpacker>) with the unpacker of a codebook.
template <class Body>
LOWBIT_INLINE void withLookup(const Weights& weights, Body body) {
  withBits<6>(weights.bits,
              [&](auto bits) LOWBIT_LAMBDA { body(std::type_identity<Lookup<decltype(bits)::value>>{}); });
}

// Calls consume(chunk, quad, bytes[kVectors]) along the rows that start at `row`, all in one panel.
template <class Unpacker, int kVectors, class Consume>
LOWBIT_INLINE void forWidenedQuads(const Weights& weights, Index row, Consume consume) {
  const std::uint8_t* codes = weights.codesOf(row);
  const Index chunks = weights.chunks();
  const Index lane = row % kPanelRows;
  Spans spans = Unpacker::spansOf(weights, row);
  for (Index chunk = 0; chunk < chunks; spans.data += spans.bytes) {
    Unpacker unpackers[kVectors];
    unroll<kVectors>([&](auto v) LOWBIT_LAMBDA { unpackers[v].enter(spans.data, lane + v * kLanes); });
    prefetchGroups(spans.data);
    for (const Index end = lesser(chunk + spans.chunks, chunks); chunk < end; chunk++) {
      prefetchChunk<Unpacker::kChunkWords>(codes);
      unroll<kChunkQuads>([&](auto quad) LOWBIT_LAMBDA {
        Words widened[kVectors];
        unroll<kVectors>([&](auto v) LOWBIT_LAMBDA {
          widened[v] = unpackers[v].template widen<decltype(quad)::value>(codes + v * kVectorBytes);
        });
        consume(chunk, quad, widened);
      });
      codes += Index{Unpacker::kChunkWords} * kWordBytes;
    }
  }
}

}  // namespace lowbit::LOWBIT_ISA
