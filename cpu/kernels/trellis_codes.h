// The unpacker of lib/core/trellis.h. A quad holds one step of each run, so the earlier codes are the earlier quads,
// which stay in registers.
#pragma once

#include "cpu/kernels/unpack.h"

LOWBIT_BEGIN_ISA

// byte = level + kTrellisZero
template <int kBits>
struct TrellisCodes {
  static constexpr int kChunkWords = kBits;
  static constexpr int kFusedTokens = kRegisters / 4;
  using Operand = SevenBitBytes;
  static constexpr int kMemory = kBits == 2 ? 4 : kBits == 3 ? 3 : 2;
  Words outer;
  Words outerRest;
  Words inner;
  // The latest first. At 2 bits, each is a pair of codes.
  Words earlier[kMemory] = {};

  static Spans spansOf(const Weights& weights, Index /*row*/) { return {weights.trellisTables(), 0, weights.chunks()}; }

  LOWBIT_INLINE void enter(const std::uint8_t* tables, Index /*lane*/) {
    outer = loadTable(tables);
    if constexpr (kBits == 5) outerRest = loadTable(tables + 16);
    inner = loadTable(tables + kTrellisOuterEntries);
  }

  template <int kQuad>
  LOWBIT_INLINE Words widen(const std::uint8_t* chunk) {
    Words own = read<kQuad>(chunk);
    // Left alone, the compiler masks the codes after it has combined them, and so twice.
    conceal(own);
    const Words ends = own ^ earlier[kMemory - 1];
    const Words middle = kBits == 2 ? earlier[1] : kBits == 3 ? earlier[0] + earlier[1] : earlier[0];
    unroll<kMemory - 1>([&](auto i) LOWBIT_LAMBDA { earlier[kMemory - 1 - i] = earlier[kMemory - 2 - i]; });
    earlier[0] = own;
    Words found = lookUpBytes(outer, ends);
    if constexpr (kBits == 5) found ^= lookUpBytes(outerRest, bitCast<Words>(bitCast<Bytes>(ends) - 16));
    return found + lookUpBytes(inner, middle);
  }

  // For a walk from the first column, of the rows that start at `row`.
  LOWBIT_INLINE void begin(const Weights& weights, Index row) {
    const auto starts = loadAs<Words>(weights.trellisStarts() + row * 4);
    const auto code = [&](int back) LOWBIT_LAMBDA {
      return (starts >> (back * kBits)) & ((0xffU >> (back * kBits)) % (1U << kBits) * 0x01010101U);
    };
    unroll<kMemory>([&](auto i) LOWBIT_LAMBDA { earlier[i] = kBits == 2 ? 4 * code(i) + code(i + 1) : code(i); });
  }

  // For a walk that starts after this chunk. A chunk is longer than any window.
  LOWBIT_INLINE void recall(const std::uint8_t* chunk) {
    unroll<kChunkQuads>([&](auto quad) LOWBIT_LAMBDA { widen<decltype(quad)::value>(chunk); });
  }

 private:
  template <int kQuad>
  LOWBIT_INLINE Words read(const std::uint8_t* chunk) const {
    if constexpr (kBits > 2) {
      return readQuad<kBits, kQuad>(chunk);
    } else if constexpr (kQuad % 4 > 0) {
      // Within a word, the two codes lie side by side already.
      return (loadAs<Words>(chunk + Index{kQuad / 4} * kWordBytes) >> (2 * (kQuad % 4) - 2)) & 0x0f0f0f0fU;
    } else {
      return readSlice<0, 2, kQuad, 2>(chunk) | ((earlier[0] >> 2) & 0x03030303U);
    }
  }
};

// Calls body(std::type_identity<Unpacker>).
template <class Body>
LOWBIT_INLINE void withTrellis(const Weights& weights, Body body) {
  withBits<kMostTrellisBits>(
      weights.bits, [&](auto bits) LOWBIT_LAMBDA { body(std::type_identity<TrellisCodes<decltype(bits)::value>>{}); });
}

LOWBIT_END_ISA
