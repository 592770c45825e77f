// A trellis's 7-bit levels where bytes are multiplied in pairs, at the cost of narrow codes.
//
// A 16-bit lane sums half a chunk: 16 products, which could be far too large for it. But sums that wrap are still right
// modulo 2^16, so only the final one must fit. By Cauchy and Schwarz it does if
//
//     |levels|^2 |activations|^2 < 2^30
//
// which holds for nearly every chunk of rotated operands. Tiles take it for granted, and the loud chunks, for which it
// fails, are mended afterwards. So the result is exact.
#pragma once

#include "cpu/kernels/row_product.h"

LOWBIT_BEGIN_ISA

// What the wrapped sums of one token, chunk and vector of rows lack.
template <class Unpacker>
[[gnu::noinline]] Words lostInWrapping(const PackedProduct& product, Index token, Index row, Index chunk) {
  constexpr Index kChunkBytes = Index{Unpacker::kChunkWords} * kWordBytes;
  const Weights& weights = *product.weights;
  const std::int8_t* input = product.input->codes + token * product.input->stride + chunk * kChunkColumns;
  const std::uint8_t* codes = weights.codesOf(row) + chunk * kChunkBytes;
  Unpacker unpacker;
  unpacker.enter(weights.trellisTables(), 0);
  unpacker.begin(weights, row);
  if (chunk > 0) unpacker.recall(codes - kChunkBytes);
  Pairs wrapped{};
  Words exact{};
  unroll<kChunkQuads>([&](auto quad) LOWBIT_LAMBDA {
    const Words activations = broadcastQuad(input + quad * 4);
    const Pairs products = dotBytePairs(unpacker.template widen<decltype(quad)::value>(codes), activations) -
                           dotBytePairs(splatWord(kTrellisZero * 0x01010101U), activations);
    wrapped += products;
    exact += dotShortPairs(products, 1 + Pairs{});
  });
  return exact - dotShortPairs(wrapped, 1 + Pairs{});
}

// `sums` has the token's vectors of rows.
[[gnu::noinline]] inline void mendLoudChunks(const PackedProduct& product, Index token, Index row, int vectors,
                                             Words* sums) {
  const Index chunks = product.input->chunks;
  const std::uint8_t* headroom = product.weights->headroomOf(row);
  const std::uint8_t* loudness = product.input->loudnessOf(token);
  withTrellis(*product.weights, [&](auto unpacker) LOWBIT_LAMBDA {
    for (Index chunk = 0; chunk < chunks; chunk++) {
      for (Index v = 0; loudness[chunk] > headroom[chunk] && v < vectors; v++)
        sums[v] += lostInWrapping<typename decltype(unpacker)::type>(product, token, row + v * kLanes, chunk);
    }
  });
}

// `sums` is [token][vector].
[[gnu::noinline]] inline void mendAndWrite(const PackedProduct& product, Index token, Index tokens, Index row,
                                           int vectors, Words* sums) {
  const Index chunks = product.input->chunks;
  const std::uint8_t* headroom = product.weights->headroomOf(row);
  for (Index t = 0; t < tokens; t++) {
    const std::uint8_t* loudness = product.input->loudnessOf(token + t);
    __m256i excess{};
    for (Index first = 0; first < chunks; first += sizeof(excess))
      excess |= _mm256_subs_epu8(loadAs<__m256i>(loudness + first), loadAs<__m256i>(headroom + first));
    if (_mm256_testz_si256(excess, excess) == 0) mendLoudChunks(product, token + t, row, vectors, sums + t * vectors);
  }
  writeIntegerTile(product, token, tokens, row, vectors, sums, 0);
}

// Few tokens take a whole panel at once, so that memory streams all the while. A vector of rows goes through a chunk by
// itself, since the registers do not hold the earlier codes of all four.
template <class Unpacker, int kTokens>
[[gnu::noinline]] void fusedTrellisTile(const PackedProduct& product, Index token, Index row) {
  const Weights& weights = *product.weights;
  const Index stride = product.input->stride;
  const Index chunks = product.input->chunks;
  const std::int8_t* input = product.input->codes + token * stride;
  const std::uint32_t* starts = product.input->chunkStarts + token * chunks;
  const std::uint8_t* codes = weights.codesOf(row);
  prefetchResults(product, token, kTokens, row, kPanelVectors);
  __builtin_prefetch(weights.headroomOf(row));
  Unpacker unpacker;
  unpacker.enter(weights.trellisTables(), 0);
  Words earlier[kPanelVectors][Unpacker::kMemory];
  Words sums[kTokens][kPanelVectors] = {};
  for (int v = 0; v < kPanelVectors; v++) {
    unpacker.begin(weights, row + Index{v} * kLanes);
    unroll<Unpacker::kMemory>([&](auto i) LOWBIT_LAMBDA { earlier[v][i] = unpacker.earlier[i]; });
  }
  for (const std::uint32_t* end = starts + chunks; starts < end; starts++, input += kChunkColumns) {
    prefetchChunk<Unpacker::kChunkWords>(codes);
#pragma GCC unroll 1
    for (Index v = 0; v < kPanelVectors; v++) {
      // Left alone, the compiler keeps the activations in registers, and spills the rest.
      asm volatile("" ::"r"(earlier), "r"(sums) : "memory");
      unroll<Unpacker::kMemory>([&](auto i) LOWBIT_LAMBDA { unpacker.earlier[i] = earlier[v][i]; });
      Pairs narrow[kTokens];
      unroll<kTokens>([&](auto t) LOWBIT_LAMBDA { narrow[t] = bitCast<Pairs>(splatWord(starts[t * chunks])); });
      unroll<kChunkQuads>([&](auto quad) LOWBIT_LAMBDA {
        const Words bytes = unpacker.template widen<decltype(quad)::value>(codes + v * kVectorBytes);
        unroll<kTokens>([&](auto t) LOWBIT_LAMBDA {
          narrow[t] += dotBytePairs(bytes, broadcastQuad(input + t * stride + quad * 4));
          conceal(narrow[t]);
        });
      });
      unroll<kTokens>([&](auto t) LOWBIT_LAMBDA { sums[t][v] += dotShortPairs(narrow[t], 1 + Pairs{}); });
      unroll<Unpacker::kMemory>([&](auto i) LOWBIT_LAMBDA { earlier[v][i] = unpacker.earlier[i]; });
    }
    codes += Index{Unpacker::kChunkWords} * kWordBytes;
  }
  mendAndWrite(product, token, kTokens, row, kPanelVectors, sums[0]);
}

template <class Unpacker>
[[gnu::noinline]] void unpackTwoVectors(const Weights& weights, Index row, Words* unpacked) {
  forWidenedQuads<Unpacker, 2>(weights, row, [&](Index chunk, auto quad, const Words* bytes) LOWBIT_LAMBDA {
    unroll<2>([&](auto v) LOWBIT_LAMBDA { unpacked[(chunk * kChunkQuads + quad) * 2 + v] = bytes[v]; });
  });
}

// `unpacked` has two vectors for each quad. For each chunk, a line from `upcoming` on is prefetched.
template <int kTokens>
[[gnu::noinline]] void wideTrellisTile(const PackedProduct& product, Index token, Index row, const Words* unpacked,
                                       const std::uint8_t* upcoming) {
  const Index stride = product.input->stride;
  const Index chunks = product.input->chunks;
  const std::int8_t* input = product.input->codes + token * stride;
  const std::uint32_t* starts = product.input->chunkStarts + token * chunks;
  prefetchResults(product, token, kTokens, row, 2);
  Words sums[kTokens][2] = {};
  for (const std::uint32_t* end = starts + chunks; starts < end; starts++) {
    __builtin_prefetch(upcoming, 0, 2);
    upcoming += kCacheLine;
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
    // The wide sums stay in memory, which leaves the registers to the narrow ones.
    asm volatile("" ::"r"(sums) : "memory");
    unroll<kTokens, 2>([&](auto t, auto v) LOWBIT_LAMBDA { sums[t][v] += dotShortPairs(narrow[t][v], 1 + Pairs{}); });
    input += kChunkColumns;
    unpacked += Index{2} * kChunkQuads;
  }
  mendAndWrite(product, token, kTokens, row, 2, sums[0]);
}

template <class Unpacker>
[[gnu::noinline]] void pairTrellisProduct(const PackedProduct& product) {
  constexpr int kFusedTokens = 8;
  const Index endRow = lesser(product.firstRow + kStripRows, product.weights->rows);
  if (product.endToken - product.firstToken <= Index{2} * kFusedTokens) {
    for (Index row = product.firstRow; row < endRow; row += kPanelRows) {
      forTiles<kFusedTokens>(product.firstToken, product.endToken, [&](Index token, auto tokens) {
        fusedTrellisTile<Unpacker, decltype(tokens)::value>(product, token, row);
      });
    }
    return;
  }
  auto* unpacked = reinterpret_cast<Words*>(product.scratch);
  for (Index row = product.firstRow; row < endRow; row += Index{2} * kLanes) {
    unpackTwoVectors<Unpacker>(*product.weights, row, unpacked);
    // With an expert's few dozen tokens, waiting for the codes would show. So each part of a panel fetches as much of
    // the next.
    constexpr Index kParts = kPanelVectors / 2;
    const Index part = product.weights->panelBytes() / kParts;
    const std::uint8_t* next = product.weights->data + (row / (Index{2} * kLanes) + kParts) * part;
    Index fetched = 0;
    forTiles<5>(product.firstToken, product.endToken, [&](Index token, auto tokens) {
      wideTrellisTile<decltype(tokens)::value>(product, token, row, unpacked, next + (fetched < part ? fetched : 0));
      fetched += product.input->chunks * kCacheLine;
    });
  }
}

LOWBIT_END_ISA
