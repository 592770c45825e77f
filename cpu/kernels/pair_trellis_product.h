// A trellis's 7-bit levels times many tokens on AVX2, as fast as narrow codes.
//
// A 16-bit lane sums half a chunk: 16 products, which could be far too large for it. But sums that wrap are still right
// modulo 2^16, so only the final one must fit. By Cauchy and Schwarz it does if
//
//     |levels|^2 |activations|^2 < 2^30
//
// which holds for nearly every chunk of rotated operands. The other chunks widen each product. Both ways are exact.
#pragma once

#include "cpu/kernels/row_product.h"

LOWBIT_BEGIN_ISA

static_assert(kLanes == kChunkQuads, "a vector holds one chunk of activations");

// The half of a chunk that the low 16 bits of a lane sum is bytes 0 and 1 of each quad.
inline void measureChunks(const PreparedRows& rows, Index row) {
  for (Index chunk = 0; chunk < rows.chunks; chunk++) {
    const auto codes = loadAs<Words>(rows.codes + row * rows.stride + chunk * kChunkColumns);
    const auto magnitudes = bitCast<Words>(_mm256_abs_epi8(bitCast<__m256i>(codes)));
    const auto squares = bitCast<Words>(dotBytePairs(magnitudes, magnitudes));
    const Pairs excess = dotBytePairs(splatWord(kTrellisZero * 0x01010101U), codes);
    const auto addHalves = [&](Words a, Words b)
                               LOWBIT_LAMBDA { return bitCast<Words>(bitCast<Pairs>(a) + bitCast<Pairs>(b)); };
    rows.chunkStarts[row * rows.chunks + chunk] = reduce(bitCast<Words>(-excess), addHalves);
    rows.chunkSquares[row * rows.chunks + chunk] =
        static_cast<float>(greater(sumOf(squares & 0xffffU), sumOf(squares >> 16)));
  }
}

// Writes two vectors for each quad. For each chunk, `limits` gets what the activations' squares must stay below.
template <class Unpacker>
[[gnu::noinline]] void unpackTrellisRows(const Weights& weights, Index row, Words* unpacked, float* limits) {
  Pairs squares[2];
  forWidenedQuads<Unpacker, 2>(weights, row, [&](Index chunk, auto quad, const Words* widened) LOWBIT_LAMBDA {
    unroll<2>([&](auto v) LOWBIT_LAMBDA {
      unpacked[2 * (chunk * kChunkQuads + quad) + v] = widened[v];
      // byte * (byte - 128) is level^2 - 4096, and 16 times 4096 wraps to 0. So would the largest sum, but for the -1.
      const Pairs own = dotBytePairs(widened[v], widened[v] ^ 0x80808080U);
      squares[v] = quad == 0 ? own - 1 : squares[v] + own;
    });
    if constexpr (quad == kChunkQuads - 1) {
      const auto flipped = bitCast<__m256i>(~max(squares[0], squares[1]));
      const __m128i least =
          _mm_minpos_epu16(_mm_min_epu16(_mm256_castsi256_si128(flipped), _mm256_extracti128_si256(flipped, 1)));
      limits[chunk] = 0x1.fffp29F / static_cast<float>(0x10000 - _mm_extract_epi16(least, 0));
    }
  });
}

template <int kTokens>
LOWBIT_INLINE void addQuietChunk(const Words* unpacked, const std::int8_t* input, Index stride,
                                 const std::uint32_t* starts, Index chunks, Words (&sums)[kTokens][2]) {
  Pairs narrow[kTokens][2];
  unroll<kChunkQuads>([&](auto quad) LOWBIT_LAMBDA {
    const Words bytes[] = {unpacked[2 * quad], unpacked[2 * quad + 1]};
    unroll<kTokens>([&](auto t) LOWBIT_LAMBDA {
      if constexpr (quad == 0) narrow[t][0] = narrow[t][1] = bitCast<Pairs>(splatWord(starts[t * chunks]));
      const Words activations = broadcastQuad(input + t * stride + quad * 4);
      unroll<2>([&](auto v) LOWBIT_LAMBDA {
        narrow[t][v] += dotBytePairs(bytes[v], activations);
        conceal(narrow[t][v]);
      });
    });
  });
  unroll<kTokens, 2>([&](auto t, auto v) LOWBIT_LAMBDA { sums[t][v] += dotShortPairs(narrow[t][v], 1 + Pairs{}); });
}

[[gnu::noinline]] inline void addLoudChunk(const Words* unpacked, const std::int8_t* input, Index stride, Index tokens,
                                           Words (*sums)[2]) {
  for (Index t = 0; t < tokens; t++) {
    for (Index quad = 0; quad < kChunkQuads; quad++) {
      const Words activations = broadcastQuad(input + t * stride + quad * 4);
      const Pairs excess = dotBytePairs(splatWord(kTrellisZero * 0x01010101U), activations);
      unroll<2>([&](auto v) LOWBIT_LAMBDA {
        sums[t][v] += dotShortPairs(dotBytePairs(unpacked[2 * quad + v], activations) - excess, 1 + Pairs{});
      });
    }
  }
}

// Meanwhile it fetches half a panel from `ahead`, if that is given, so that unpacking never waits for memory.
template <int kTokens>
[[gnu::noinline]] void wideTrellisTile(const PackedProduct& product, Index token, Index row, const Words* unpacked,
                                       const float* limits, const std::uint8_t* ahead) {
  const int lines = ahead == nullptr ? 0 : product.weights->bits;
  const PreparedRows& rows = *product.input;
  const Index stride = rows.stride;
  const Index chunks = rows.chunks;
  const std::int8_t* input = rows.codes + token * stride;
  const std::uint32_t* starts = rows.chunkStarts + token * chunks;
  prefetchResults(product, token, kTokens, row, 2);
  Words sums[kTokens][2] = {};
  for (Index first = 0; first < chunks; first += kLanes) {
    const Index count = lesser(kLanes, chunks - first);
    Floats squares{};
    unroll<kTokens>([&](auto t) LOWBIT_LAMBDA {
      squares = max(squares, load(rows.chunkSquares + (token + t) * chunks + first, count));
    });
    int loud = _mm256_movemask_ps(bitCast<Floats>(squares >= load(limits + first, count)));
    for (Index i = 0; i < count;
         i++, loud >>= 1, input += kChunkColumns, unpacked += Index{2} * kChunkQuads, starts++) {
      for (int line = 0; line < lines; line++, ahead += kCacheLine) __builtin_prefetch(ahead, 0, 2);
      if (loud & 1) [[unlikely]] {
        addLoudChunk(unpacked, input, stride, kTokens, sums);
      } else {
        addQuietChunk(unpacked, input, stride, starts, chunks, sums);
      }
      // The wide sums stay in memory, which leaves the registers to the narrow ones.
      asm volatile("" : "+m"(sums));
    }
  }
  writeIntegerTile(product, token, kTokens, row, 2, sums[0], 0);
}

inline void wideTrellisProduct(const PackedProduct& product) {
  const Weights& weights = *product.weights;
  auto* unpacked = reinterpret_cast<Words*>(product.scratch);
  auto* limits = reinterpret_cast<float*>(unpacked + weights.chunks() * 2 * kChunkQuads);
  for (Index row = product.firstRow; row < lesser(product.firstRow + kStripRows, weights.rows);
       row += Index{2} * kLanes) {
    withTrellis(weights, [&](auto unpacker) {
      unpackTrellisRows<typename decltype(unpacker)::type>(weights, row, unpacked, limits);
    });
    const Index lane = row % kPanelRows;
    const std::uint8_t* ahead = weights.codesOf(row - lane) + weights.panelBytes() * (kPanelRows + lane) / kPanelRows;
    forTiles<5>(product.firstToken, product.endToken, [&](Index token, auto tokens) {
      wideTrellisTile<decltype(tokens)::value>(product, token, row, unpacked, limits,
                                               token == product.firstToken ? ahead : nullptr);
    });
  }
}

// One token takes a whole panel at once, so that memory streams all the while. A vector of rows goes through a chunk by
// itself, since the registers do not hold the earlier codes of all four.
template <class Unpacker>
[[gnu::noinline]] void loneTrellisTile(const PackedProduct& product, Index row) {
  const Weights& weights = *product.weights;
  const std::int8_t* input = product.input->codes + product.firstToken * product.input->stride;
  const std::uint8_t* codes = weights.codesOf(row);
  prefetchResults(product, product.firstToken, 1, row, kPanelVectors);
  Unpacker unpacker;
  unpacker.enter(weights.trellisTables(), 0);
  Words earlier[kPanelVectors][Unpacker::kMemory];
  Ints sums[kPanelVectors] = {};
  for (int v = 0; v < kPanelVectors; v++) {
    unpacker.begin(weights, row + Index{v} * kLanes);
    unroll<Unpacker::kMemory>([&](auto i) LOWBIT_LAMBDA { earlier[v][i] = unpacker.earlier[i]; });
  }
  for (const std::int8_t* end = input + weights.chunks() * kChunkColumns; input < end; input += kChunkColumns) {
    prefetchChunk<Unpacker::kChunkWords>(codes);
    unroll<kPanelVectors>([&](auto v) LOWBIT_LAMBDA {
      // Left alone, the compiler keeps the activations in registers, and spills the rest.
      asm volatile("" ::"r"(earlier) : "memory");
      unroll<Unpacker::kMemory>([&](auto i) LOWBIT_LAMBDA { unpacker.earlier[i] = earlier[v][i]; });
      unroll<kChunkQuads>([&](auto quad) LOWBIT_LAMBDA {
        const Words bytes = unpacker.template widen<decltype(quad)::value>(codes + v * kVectorBytes);
        sums[v] = dotSevenBitQuads(sums[v], bytes, broadcastQuad(input + quad * 4));
      });
      unroll<Unpacker::kMemory>([&](auto i) LOWBIT_LAMBDA { earlier[v][i] = unpacker.earlier[i]; });
    });
    codes += Index{Unpacker::kChunkWords} * kWordBytes;
  }
  Words totals[kPanelVectors];
  unroll<kPanelVectors>([&](auto v) LOWBIT_LAMBDA { totals[v] = bitCast<Words>(sums[v]); });
  writeIntegerTile(product, product.firstToken, 1, row, kPanelVectors, totals, kTrellisZero);
}

inline void pairTrellisProduct(const PackedProduct& product) {
  const Index tokens = product.endToken - product.firstToken;
  if (tokens > 1) return tokens > 4 ? wideTrellisProduct(product) : trellisProduct(product);
  const Index endRow = lesser(product.firstRow + kStripRows, product.weights->rows);
  withTrellis(*product.weights, [&](auto unpacker) {
    for (Index row = product.firstRow; row < endRow; row += kPanelRows)
      loneTrellisTile<typename decltype(unpacker)::type>(product, row);
  });
}

LOWBIT_END_ISA
