// Unpackers turn the codes of a vector of rows into bytes, a quad at a time. Each has
//
//   kChunkWords        the words of a chunk
//   spansOf(w, row)    where the data lies that holds for a run of chunks, a span
//   enter(span, lane)  reads that data
//   widen<quad>(chunk) the bytes
//
// and, if its bytes are levels, an Operand that multiplies them.
#pragma once

#include "cpu/kernels/codes.h"

LOWBIT_BEGIN_ISA

struct Spans {
  const std::uint8_t* data;
  Index bytes;
  Index chunks;
};

// byte = level + 128. Each product is too large by kExcess times the activations.
struct FullBytes {
  static constexpr std::uint32_t kExcess = 128 - kDotOffset;
  LOWBIT_INLINE static Ints dot(Ints sums, Words bytes, Words activations) {
    return dotQuads(sums, bytes, activations);
  }
};

// byte = level + kTrellisZero, below 128.
struct SevenBitBytes {
  static constexpr std::uint32_t kExcess = kTrellisZero;
  LOWBIT_INLINE static Ints dot(Ints sums, Words bytes, Words activations) {
    return dotSevenBitQuads(sums, bytes, activations);
  }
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
  using Operand = FullBytes;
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

// byte = codebook[component][code]. Four codes give a quad of weights for each component.
template <int kBits, int kDimensions = 1>
struct Lookup {
  static constexpr int kChunkWords = kBits;
  static constexpr int kComponents = kDimensions;
  static constexpr int kCodeBits = kBits * kDimensions;
  static constexpr int kFusedTokens = !kTuned || kCodeBits == 8 ? 0 : kCodeBits == 4 ? kRegisters / 4 : 2;
  using Operand = FullBytes;
  // Narrow codes have a table for each four rows, which stays in a register. Others have one in many pieces.
  Words tables[kDimensions];
  const std::uint8_t* pieces;

  static Spans spansOf(const Weights& weights, Index row) {
    return {weights.codebooksOf(row), weights.codebookBytes(),
            weights.codebookChunks > 0 ? weights.codebookChunks : weights.chunks()};
  }

  LOWBIT_INLINE void enter(const std::uint8_t* codebook, Index lane) {
    pieces = codebook;
    if constexpr (kCodeBits <= 4) {
      unroll<kDimensions>([&](auto j)
                              LOWBIT_LAMBDA { tables[j] = loadAs<Words>(codebook + j * kWordBytes + lane * 4); });
    }
  }

  // A shuffle gives zero for a negative index. So the pieces up to an index's own all answer, and their
  // differences cancel to its entry.
  template <int kPieces>
  LOWBIT_INLINE static Words lookUpInPieces(const std::uint8_t* first, Words indices) {
    Words found{};
    unroll<kPieces>([&](auto piece) LOWBIT_LAMBDA {
      const auto within = bitCast<Words>(bitCast<Bytes>(indices) - static_cast<std::uint8_t>(16 * piece));
      found ^= lookUpBytes(loadTable(first + 16 * piece), within);
    });
    return found;
  }

  template <int kQuad>
  LOWBIT_INLINE Words widen(const std::uint8_t* chunk) const {
    const Words codes = readQuad<kCodeBits, kQuad / kDimensions, kChunkQuads / kDimensions>(chunk);
    const std::uint8_t* own = pieces + (kQuad % kDimensions << kCodeBits);
    if constexpr (kCodeBits <= 4) {
      return lookUpBytes(tables[kQuad % kDimensions], codes);
    } else if constexpr (kCodeBits < 8) {
      return lookUpInPieces<1 << (kCodeBits - 4)>(own, codes);
    } else {
      const Words low = codes & 0x7f7f7f7fU;
      return bitCast<Words>(bitCast<Bytes>(codes) < 128 ? bitCast<Bytes>(lookUpInPieces<8>(own, low))
                                                        : bitCast<Bytes>(lookUpInPieces<8>(own + 128, low)));
    }
  }
};

// Calls body(std::type_identity<Unpacker>) with the unpacker of a codebook.
template <class Body>
LOWBIT_INLINE void withLookup(const Weights& weights, Body body) {
  if (weights.dimensions == 4) {
    body(std::type_identity<Lookup<2, 4>>{});
  } else if (weights.dimensions == 2) {
    withBits<4>(weights.bits,
                [&](auto bits) LOWBIT_LAMBDA { body(std::type_identity<Lookup<decltype(bits)::value, 2>>{}); });
  } else {
    withBits<6>(weights.bits,
                [&](auto bits) LOWBIT_LAMBDA { body(std::type_identity<Lookup<decltype(bits)::value>>{}); });
  }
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
    unroll<kVectors>([&](auto v) LOWBIT_LAMBDA {
      unpackers[v].enter(spans.data, lane + v * kLanes);
      if constexpr (requires { &Unpacker::begin; }) unpackers[v].begin(weights, row + v * kLanes);
    });
    prefetchGroups(spans.data);
    for (Index line = kCacheLine; line < spans.bytes; line += kCacheLine) prefetchGroups(spans.data + line);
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

LOWBIT_END_ISA
