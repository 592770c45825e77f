// Finds the chunks whose sums could wrap in pair_trellis_product.h, on AVX2.
#pragma once

#include "cpu/kernels/trellis_codes.h"

LOWBIT_BEGIN_ISA

static_assert(kLanes == kChunkQuads, "a vector holds one chunk of activations");

// A chunk's loudness and its headroom count the activations' squares in this unit.
constexpr std::uint32_t kLoudnessUnit = 1024;

// The half of a chunk that the low 16 bits of a lane sum is bytes 0 and 1 of each quad.
inline void measureLoudness(const PreparedRows& rows, Index row) {
  std::memset(rows.loudnessOf(row), 0, rows.loudnessBytes());
  for (Index chunk = 0; chunk < rows.chunks; chunk++) {
    const auto codes = loadAs<Words>(rows.codes + row * rows.stride + chunk * kChunkColumns);
    const auto magnitudes = bitCast<Words>(_mm256_abs_epi8(bitCast<__m256i>(codes)));
    const auto squares = bitCast<Words>(dotBytePairs(magnitudes, magnitudes));
    const Pairs excess = dotBytePairs(splatWord(kTrellisZero * 0x01010101U), codes);
    const auto addHalves = [&](Words a, Words b)
                               LOWBIT_LAMBDA { return bitCast<Words>(bitCast<Pairs>(a) + bitCast<Pairs>(b)); };
    rows.chunkStarts[row * rows.chunks + chunk] = reduce(bitCast<Words>(-excess), addHalves);
    const Index larger = greater(sumOf(squares & 0xffffU), sumOf(squares >> 16));
    rows.loudnessOf(row)[chunk] = lesser(larger / kLoudnessUnit + 1, 255);
  }
}

inline void measureHeadroom(const Weights& weights, Index panel) {
  std::uint8_t* headroom = weights.headroomOf(panel);
  std::memset(headroom, 254, weights.chunks());
  withTrellis(weights, [&](auto unpacker) {
    using Unpacker = typename decltype(unpacker)::type;
    for (Index row = panel; row < lesser(panel + kPanelRows, weights.rows); row += kLanes) {
      Pairs squares;
      forWidenedQuads<Unpacker, 1>(weights, row, [&](Index chunk, auto quad, const Words* bytes) LOWBIT_LAMBDA {
        // byte * (byte - 128) is level^2 - 4096, and 16 times 4096 wraps to 0. The -1 keeps the largest sum from it.
        const Pairs own = dotBytePairs(bytes[0], bytes[0] ^ 0x80808080U);
        squares = quad == 0 ? own - 1 : squares + own;
        if constexpr (quad == kChunkQuads - 1) {
          const auto flipped = bitCast<__m256i>(~squares);
          const __m128i least =
              _mm_minpos_epu16(_mm_min_epu16(_mm256_castsi256_si128(flipped), _mm256_extracti128_si256(flipped, 1)));
          const std::uint32_t most = 0x10000 - _mm_extract_epi16(least, 0);
          headroom[chunk] = lesser(headroom[chunk], (1U << 30) / kLoudnessUnit / most);
        }
      });
    }
  });
}

constexpr WrappingKernels kWrappingKernels{measureLoudness, measureHeadroom};

LOWBIT_END_ISA
