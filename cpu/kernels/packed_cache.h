// Writes heads into the packed pages of lib/core/kv_layout.h, and multiplies by them straight from their codes.
#pragma once

#include "cpu/kernels/codes.h"
#include "cpu/kernels/reductions.h"

LOWBIT_BEGIN_ISA

constexpr std::uint32_t kEachByte = 0x01010101U;

// Where a quad's codes lie in a chunk. Only 3-bit codes have a second slice, which is their top bit.
template <int kBits>
LOWBIT_INLINE SlicePlace lowPlace(int quad) {
  return {static_cast<int>(static_cast<unsigned>(quad) * lowSliceBits(kBits) / 8), (quad * lowSliceBits(kBits)) & 7};
}

template <class Body>
LOWBIT_INLINE void withCacheBits(int bits, Body body) {
  if (bits == 8) return body(Constant<8>{});
  if (bits == 4) return body(Constant<4>{});
  body(Constant<3>{});
}

// As readQuad, for a quad that is known only at run time.
template <int kBits>
LOWBIT_INLINE Words readCachedQuad(const std::uint8_t* chunk, int quad) {
  const SlicePlace place = lowPlace<kBits>(quad);
  const auto word = loadAs<Words>(chunk + Index{place.word} * kWordBytes);
  if constexpr (kBits == 8) return word;
  const Words low = (word >> place.shift) & (((1U << lowSliceBits(kBits)) - 1) * kEachByte);
  if constexpr (kBits == 4) return low;
  return low | ((loadAs<Words>(chunk + Index{2} * kWordBytes) >> quad) & kEachByte) << 2;
}

// Sets the bytes that `mask` has a one in. `Word` is one row or a vector of them.
template <int kBits, class Word>
LOWBIT_INLINE void writeCachedQuad(std::uint8_t* chunk, int quad, Word codes, std::uint32_t mask) {
  const auto write = [&](SlicePlace place, int width, Word slice) LOWBIT_LAMBDA {
    std::uint8_t* to = chunk + Index{place.word} * kWordBytes;
    const std::uint32_t own = mask * ((1U << width) - 1);
    const Word merged = (loadAs<Word>(to) & ~(own << place.shift)) | (slice & own) << place.shift;
    std::memcpy(to, &merged, sizeof(merged));
  };
  write(lowPlace<kBits>(quad), lowSliceBits(kBits), codes);
  if constexpr (kBits == 3) write({2, quad}, 1, codes >> 2);
}

// Stores a head's scale and low, and calls put(dimension, codes) for each vector of its chunks.
template <class Put>
LOWBIT_INLINE void quantizeHead(const CachedHead& head, Put put) {
  const float* values = head.values;
  Floats least = splat(kInfinity);
  Floats most = splat(-kInfinity);
  forVectors(head.size, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    const Floats given = load(values + i, lanes, values[0]);
    least = min(least, given);
    most = max(most, given);
  });
  const auto top = static_cast<float>((1 << head.format.bits) - 1);
  const auto lowBits =
      static_cast<std::uint16_t>((bitCast<std::uint32_t>(-maxOf(-least) * head.format.clip) + 0x8000U) >> 16);
  const float low = fromBfloat(lowBits);
  const float range = maxOf(most) * head.format.clip - low;
  // A head that is not finite gets such a scale, which carries the fault on.
  const bool finite = largestMagnitude(values, head.size) < kInfinity;
  const auto scaleBits = static_cast<std::uint16_t>(
      finite ? (bitCast<std::uint32_t>(range > 0 ? range / top : 0.0F) + 0xffffU) >> 16 : 0x7fc0U);

  auto* scales = reinterpret_cast<std::uint16_t*>(head.page + head.format.codeBytes(head.size));
  // Whole pages are multiplied, so the positions to come must not keep what an earlier sequence left.
  if (head.slot == 0) std::memset(scales, 0, kWordBytes);
  scales[head.slot] = scaleBits;
  scales[kPageTokens + head.slot] = lowBits;
  const float reciprocal = 1 / fromBfloat(scaleBits);
  for (Index i = 0; i < roundUp(head.size, kChunkColumns); i += kLanes) {
    put(i, toInts(roundEven(clamp((load(values + i, head.size - i) - low) * reciprocal, Floats{}, splat(top)))));
  }
}

inline void packKey(const CachedHead& head) {
  withCacheBits(head.format.bits, [&](auto bits) {
    constexpr int kBits = decltype(bits)::value;
    quantizeHead(head, [&](Index first, Ints codes) LOWBIT_LAMBDA {
      // storeBytes may saturate, so codes pass through it as signed.
      std::int8_t bytes[kLanes];
      storeBytes(bytes, codes - 128);
      std::uint8_t* chunk = head.page + first / kChunkColumns * kBits * kWordBytes + head.slot * 4;
      for (Index i = 0; i < kLanes; i += 4) {
        const auto quad = static_cast<int>((first + i) % kChunkColumns / 4);
        writeCachedQuad<kBits>(chunk, quad, loadAs<std::uint32_t>(bytes + i) ^ 0x80808080U, kEachByte);
      }
    });
  });
}

inline void packValue(const CachedHead& head) {
  withCacheBits(head.format.bits, [&](auto bits) {
    constexpr int kBits = decltype(bits)::value;
    const auto shift = static_cast<int>(head.slot % 4 * 8);
    quantizeHead(head, [&](Index first, Ints codes) LOWBIT_LAMBDA {
      std::uint8_t* chunk = head.page + first / kPanelRows * kBits * kWordBytes + first % kPanelRows * 4;
      writeCachedQuad<kBits>(chunk, static_cast<int>(head.slot / 4), bitCast<Words>(codes) << shift, 1U << shift);
    });
  });
}

LOWBIT_INLINE void prefetchUpcoming(const PackedPages& run, Index page) {
  for (Index line = 0; line < run.upcomingBytes; line += kCacheLine) __builtin_prefetch(run.upcoming[page] + line);
}

// Where products come in pairs, those of narrow codes can add up in 16 bits for a whole chunk.
template <int kBits, class Vector>
constexpr bool kSumsPairs = kBits <= 4 && requires(Vector codes) { dotBytePairs(codes, codes); };

template <int kBits, int kRows>
LOWBIT_INLINE void addChunk(const std::uint8_t* chunk, const std::int8_t* query, Index stride, Ints (&sums)[kRows][2]) {
  [[maybe_unused]] Pairs pairs[kRows][2] = {};
  for (int quad = 0; quad < kChunkQuads; quad++, query += 4) {
    const Words codes[2] = {readCachedQuad<kBits>(chunk, quad), readCachedQuad<kBits>(chunk + kVectorBytes, quad)};
    unroll<kRows, 2>([&](auto r, auto v) LOWBIT_LAMBDA {
      if constexpr (kSumsPairs<kBits, Words>) {
        pairs[r][v] += dotBytePairs(codes[v], broadcastQuad(query + r * stride));
      } else {
        sums[r][v] = dotQuads(sums[r][v], codes[v], broadcastQuad(query + r * stride));
      }
    });
  }
  if constexpr (kSumsPairs<kBits, Words>) {
    unroll<kRows, 2>([&](auto r, auto v)
                         LOWBIT_LAMBDA { sums[r][v] += bitCast<Ints>(dotShortPairs(pairs[r][v], 1 + Pairs{})); });
  }
}

// q . k = scale(q) * (scale(k) * codes(q) . codes(k) + low(k) * the sum of codes(q))
template <int kBits, int kRows>
[[gnu::noinline]] void scoreTile(const PackedPages& run, const PreparedRows& queries, Index row, const Matrix& scores) {
  const Index chunks = ceilDiv(run.headSize, kChunkColumns);
  const Index stride = queries.stride;
  for (Index page = 0; page < run.count; page++) {
    if (row == 0) prefetchUpcoming(run, page);
    for (Index lane = 0; lane < kPageTokens; lane += Index{2} * kLanes) {
      Ints sums[kRows][2] = {};
      const std::int8_t* query = queries.codes + row * stride;
      const std::uint8_t* chunk = run.pages[page];
      for (Index left = chunks; left > 0; left--, query += kChunkColumns, chunk += Index{kBits} * kWordBytes) {
        addChunk<kBits>(chunk + lane * 4, query, stride, sums);
      }
      unroll<2, kRows>([&](auto v, auto r) LOWBIT_LAMBDA {
        const Index first = lane + Index{v} * kLanes;
        const Floats dots = toFloats(sums[r][v] + (kSumsPairs<kBits, Words> ? 0 : kDotOffset) *
                                                      queries.sumsOf(row + r)[queries.groups]);
        const Floats score =
            readScales(chunk, first) * dots + readScales(chunk, kPageTokens + first) * queries.totals[row + r];
        store(scores.row(row + r) + page * kPageTokens + first, score * queries.scales[row + r]);
      });
    }
  }
}

inline void scorePackedKeys(const PackedPages& run, const PreparedRows& queries, const Matrix& scores) {
  withCacheBits(run.bits, [&](auto bits) {
    forTiles<kTuned ? 4 : 1>(0, scores.rows, [&](Index row, auto rows) {
      scoreTile<decltype(bits)::value, decltype(rows)::value>(run, queries, row, scores);
    });
  });
}

// The middle bytes of a quad are masked but not shifted down, and their weights make up for it.
constexpr float kByteWeights[] = {1, 0x1p-8F, 0x1p-16F, 1};

template <int kByte>
LOWBIT_INLINE Floats byteOf(Words quads) {
  return toFloats(kByte == 3 ? quads >> 24 : quads & (0xffU << 8 * kByte));
}

template <int kBits, int kRows, int kVectors>
[[gnu::noinline]] void valueTile(const PackedPages& run, const Matrix& weights, Index row, Index column,
                                 const Matrix& output) {
  Floats sums[kRows][kVectors];
  unroll<kRows, kVectors>([&](auto r, auto v)
                              LOWBIT_LAMBDA { sums[r][v] = load(output.row(row + r) + column + v * kLanes); });
  const Index stride = weights.stride;
  const float* weight = weights.row(row);
  constexpr Index kChunkBytes = Index{kBits} * kWordBytes;
  for (Index page = 0; page < run.count; page++) {
    if (row == 0 && column == 0) prefetchUpcoming(run, page);
    const std::uint8_t* chunk = run.pages[page] + column / kPanelRows * kChunkBytes + column % kPanelRows * 4;
    for (int quad = 0; quad < kChunkQuads; quad++, weight += 4) {
      Words quads[kVectors];
      unroll<kVectors>([&](auto v) LOWBIT_LAMBDA {
        quads[v] =
            readCachedQuad<kBits>(chunk + v / kPanelVectors * kChunkBytes + v % kPanelVectors * kVectorBytes, quad);
      });
      unroll<4>([&](auto byte) LOWBIT_LAMBDA {
        Floats codes[kVectors];
        unroll<kVectors>([&](auto v) LOWBIT_LAMBDA { codes[v] = byteOf<decltype(byte)::value>(quads[v]); });
        unroll<kRows, kVectors>([&](auto r, auto v) LOWBIT_LAMBDA {
          sums[r][v] = multiplyAdd(splat(weight[r * stride + byte]), codes[v], sums[r][v]);
        });
      });
    }
  }
  unroll<kRows, kVectors>([&](auto r, auto v)
                              LOWBIT_LAMBDA { store(output.row(row + r) + column + v * kLanes, sums[r][v]); });
}

// The sum of weight * value is that of (weight * scale) * codes, plus that of weight * low in every dimension.
inline void addPackedValues(const PackedPages& run, const Matrix& weights, const Matrix& output) {
  const Index codeBytes = CacheFormat{run.bits}.codeBytes(run.headSize);
  Floats byteWeights{};
  for (int lane = 0; lane < kLanes; lane++) byteWeights[lane] = kByteWeights[lane % 4];
  for (Index row = 0; row < weights.rows; row++) {
    Floats lows{};
    for (Index key = 0; key < run.count * kPageTokens; key += kLanes) {
      const std::uint8_t* scales = run.pages[key / kPageTokens] + codeBytes;
      const Floats weight = load(weights.row(row) + key);
      lows = multiplyAdd(weight, readScales(scales, kPageTokens + key % kPageTokens), lows);
      store(weights.row(row) + key, weight * readScales(scales, key % kPageTokens) * byteWeights);
    }
    const float shift = sumOf(lows);
    for (Index i = 0; i < output.columns; i += kLanes) store(output.row(row) + i, load(output.row(row) + i) + shift);
  }
  withCacheBits(run.bits, [&](auto bits) {
    constexpr int kBits = decltype(bits)::value;
    // Tiles come in few heights, since each takes long to compile.
    constexpr int kTallest = !kTuned ? 1 : kRegisters / 4;
    for (Index row = 0; row < weights.rows;) {
      const auto tiles = [&](auto rows) {
        constexpr int kRows = decltype(rows)::value;
        Index column = 0;
        for (; kRows <= 2 && column + Index{4} * kLanes <= output.columns; column += Index{4} * kLanes) {
          valueTile<kBits, kRows <= 2 ? kRows : 1, 4>(run, weights, row, column, output);
        }
        for (; column < output.columns; column += Index{2} * kLanes)
          valueTile<kBits, kRows, 2>(run, weights, row, column, output);
        row += kRows;
      };
      const Index left = lesser(weights.rows - row, kTallest);
      if (left == kTallest) {
        tiles(Constant<kTallest>{});
      } else if (left >= 4) {
        tiles(Constant<lesser(4, kTallest)>{});
      } else if (left >= 2) {
        tiles(Constant<lesser(2, kTallest)>{});
      } else {
        tiles(Constant<1>{});
      }
    }
  });
}

LOWBIT_END_ISA
