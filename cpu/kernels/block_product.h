// Block weights times INT8 activations, a slab of 256 columns at a time. Within a span all sums are exact, and spans
// join a float sum in order, so every instruction set and every batch gives the same bits.
//
// The instruction set's way to sum a group comes first: pair_groups.h or quad_groups.h.
#pragma once

#include "cpu/kernels/block_codes.h"
#include "cpu/kernels/results.h"

LOWBIT_BEGIN_ISA

constexpr int kSlabChunks = kSlabColumns / kChunkColumns;
constexpr int kFusedBlockTokens = kRegisters / 4;

// What a vector of rows has in a slab, beside its codes.
struct SlabTerms {
  Floats scales[kSlabChunks];
  Floats units[kSlabChunks];
  Words counts[kSlabColumns / kShortestBlockGroup];
  // Pairs of 16-bit factors for the sums of activations: the offset counts, or else -zero * count.
  Words corrections[kSlabChunks];
};

// What is the same for all the rows of a slab.
struct Slab {
  BlockShape shape;
  Index chunks;
  Index spanChunks;
  // Where a token's pairs of sums start, and how many a span has.
  Index firstPair;
  Index spanPairs;
};

// Added to a zero, since a product of full bytes takes kDotOffset off by itself.
LOWBIT_INLINE std::uint32_t zeroChange(const BlockShape& shape) { return shape.byteBits() == 8 ? -kDotOffset : 0; }

// These read the terms of two vectors of rows. With one token that is much of the work, so each kind has its own.
template <FloatType kScaleType>
[[gnu::noinline]] void readPlainTerms(const Slab& slab, const std::uint8_t* span, Index lane, SlabTerms* terms) {
  BlockShape shape = slab.shape;
  shape.scaleType = kScaleType;
  shape.countBits = 0;
  const Words common = splatWord(shape.hasOffsets ? 1 : -(shape.zero() + zeroChange(shape)));
  const Words rest = splatWord(-zeroChange(shape));
  const Index bytes = shape.spanBytes();
  for (Index index = 0, chunk = 0; chunk < slab.chunks; index++, chunk += slab.spanChunks, span += bytes) {
    unroll<2>([&](auto v) LOWBIT_LAMBDA {
      const Index own = lane + v * kLanes;
      terms[v].scales[index] = load(kScaleType, span, own);
      if (shape.hasOffsets) terms[v].units[index] = load(kScaleType, span + shape.unitsAt(), own);
      terms[v].corrections[index] = shape.hasZeros ? rest - readZeros(shape, span + own) : common;
    });
  }
}

template <int kBits, int kCountBits, bool kHasOffsets>
[[gnu::noinline]] void readCountedTerms(const Slab& slab, const std::uint8_t* span, Index lane, SlabTerms* terms) {
  constexpr BlockShape kShape{.bits = kBits, .countBits = kCountBits, .hasOffsets = kHasOffsets};
  const FloatType type = slab.shape.scaleType;
  const auto zero = static_cast<std::uint16_t>(kHasOffsets ? 0 : slab.shape.zero() + zeroChange(slab.shape));
  for (Index v = 0; v < 2; v++, lane += kLanes) {
    terms[v].scales[0] = load(type, span, lane);
    if constexpr (kHasOffsets) terms[v].units[0] = load(type, span + kShape.unitsAt(), lane);
    unroll<kShape.counts() / 2>([&](auto pair) LOWBIT_LAMBDA {
      const GroupCounts even = readCounts(kShape, span + lane, 2 * pair);
      const GroupCounts odd = readCounts(kShape, span + lane, 2 * pair + 1);
      terms[v].counts[2 * pair] = countsAsFactors(even.counts, kShape.countBias());
      terms[v].counts[2 * pair + 1] = countsAsFactors(odd.counts, kShape.countBias());
      terms[v].corrections[pair] = kHasOffsets
                                       ? even.offsetCounts | odd.offsetCounts << 16
                                       : bitCast<Words>((128 - bitCast<Pairs>(even.counts | odd.counts << 16)) * zero);
    });
  }
}

// Counts come with scales of 16 bits, and the bits of a code matter only for the size of a group.
inline auto termReaderFor(const BlockShape& shape) -> void (*)(const Slab&, const std::uint8_t*, Index, SlabTerms*) {
  if (shape.countBits == 0) {
    return shape.scaleType == FloatType::kHalf     ? readPlainTerms<FloatType::kHalf>
           : shape.scaleType == FloatType::kBfloat ? readPlainTerms<FloatType::kBfloat>
                                                   : readPlainTerms<FloatType::kSingle>;
  }
  const bool hasShortGroups = blockGroupColumns(shape.bits) == kShortestBlockGroup;
  if (shape.hasOffsets) return hasShortGroups ? readCountedTerms<2, 4, true> : readCountedTerms<4, 8, true>;
  return hasShortGroups ? readCountedTerms<2, 8, false> : readCountedTerms<4, 8, false>;
}

// totals[token][2] += a slab of two vectors of rows. Codes::kLines lines are prefetched for each chunk.
template <class Codes, int kTokens>
[[gnu::noinline]] void slabTile(const Slab& slab, const std::uint8_t* codes, const SlabTerms* terms,
                                const SlabTokens* tokens, Floats* __restrict totals, const std::uint8_t* upcoming) {
  constexpr int kGroups = kChunkQuads / Codes::kGroupQuads;
  const bool isCounted = slab.shape.countBits > 0;
  for (Index chunk = 0, span = 0; chunk < slab.chunks; span++) {
    Ints sums[kTokens][2];
    unroll<kTokens, 2>([&](auto t, auto v) LOWBIT_LAMBDA { sums[t][v] = Ints{}; });
    for (const Index end = lesser(chunk + slab.spanChunks, slab.chunks); chunk < end; chunk++) {
      if constexpr (Codes::kLines > 0)
        unroll<Codes::kLines>([&](auto line) LOWBIT_LAMBDA { __builtin_prefetch(upcoming + line * kCacheLine); });
      unroll<kGroups>([&](auto group) LOWBIT_LAMBDA {
        constexpr int kFirst = decltype(group)::value * Codes::kGroupQuads;
        addGroup<Codes::kByteBits, Codes::kGroupQuads>(
            [&](auto quad, auto v)
                LOWBIT_LAMBDA { return Codes::template read<kFirst + decltype(quad)::value>(codes, v); },
            [&](auto quad, auto t)
                LOWBIT_LAMBDA { return broadcastQuad(tokens[t].codes + chunk * kChunkColumns + (kFirst + quad) * 4); },
            [&](auto v) LOWBIT_LAMBDA { return terms[v].counts[chunk * kGroups + group]; }, isCounted, sums);
      });
      codes += Codes::kChunkBytes;
      upcoming += Codes::kLines * kCacheLine;
    }
    Ints corrected[kTokens][2];
    unroll<kTokens, 2>([&](auto t, auto v) LOWBIT_LAMBDA { corrected[t][v] = Ints{}; });
    for (Index pair = span * slab.spanPairs; pair < (span + 1) * slab.spanPairs; pair++) {
      const Words factors[] = {terms[0].corrections[pair], terms[1].corrections[pair]};
      unroll<kTokens>([&](auto t) LOWBIT_LAMBDA {
        const Words own = splatWord(tokens[t].sums[slab.firstPair + pair]);
        unroll<2>([&](auto v) LOWBIT_LAMBDA { corrected[t][v] = dotShorts(corrected[t][v], factors[v], own); });
      });
    }
    if (slab.shape.hasOffsets) {
      unroll<kTokens, 2>([&](auto t, auto v) LOWBIT_LAMBDA {
        const Floats sum =
            terms[v].scales[span] * toFloats(sums[t][v]) - terms[v].units[span] * toFloats(corrected[t][v]);
        totals[2 * t + v] += sum * tokens[t].scales[span];
      });
    } else {
      unroll<kTokens, 2>([&](auto t, auto v) LOWBIT_LAMBDA {
        totals[2 * t + v] += terms[v].scales[span] * toFloats(sums[t][v] + corrected[t][v]) * tokens[t].scales[span];
      });
    }
  }
}

// The tiles of one kind of codes.
struct BlockTiles {
  using Tile = void (*)(const Slab&, const std::uint8_t*, const SlabTerms*, const SlabTokens*, Floats*,
                        const std::uint8_t*);
  Tile lone = nullptr;
  Tile fused = nullptr;
  Tile wide = nullptr;
  void (*unpack)(const std::uint8_t*, Index, Words*) = nullptr;
};

// A strip's way through its slabs. Rows go in pairs of vectors.
class BlockProduct {
 public:
  static constexpr Index kPairRows = Index{2} * kLanes;
  static constexpr Index kStripPairs = kStripRows / kPairRows;
  static constexpr Index kPairWords = Index{2} * kSlabChunks * kChunkQuads;

  explicit BlockProduct(const PackedProduct& product)
      : product_(product),
        weights_(*product.weights),
        tokens_(product.endToken - product.firstToken),
        pairs_(ceilDiv(lesser(kStripRows, weights_.rows - product.firstRow), kPairRows)),
        chunks_(weights_.chunks()),
        chunkBytes_(Index{weights_.bits} * kWordBytes),
        slabGroupBytes_(kSlabChunks / weights_.groupChunks * weights_.block.spanBytes()),
        unpacked_(reinterpret_cast<Words*>(product.scratch)),
        terms_(reinterpret_cast<SlabTerms*>(unpacked_ + kStripPairs * kPairWords)),
        totals_(reinterpret_cast<Floats*>(terms_ + 2 * kStripPairs)) {
    const int counts = weights_.block.counts();
    const Index firstPair = counts == 0 ? SlabTokens::kSpanSums : counts == kSlabChunks ? SlabTokens::kChunkSums : 0;
    slab_ = {weights_.block, 0, weights_.groupChunks, firstPair, greater(counts / 2, 1)};
    for (Index v = 0; v < 2 * pairs_ && counts == 0; v++) {
      for (Words& count : terms_[v].counts) count = countsAsFactors(splatWord(1), 0);
    }
    for (Index pair = 0; pair < pairs_; pair++) {
      codes_[pair] = weights_.codesOf(product.firstRow + pair * kPairRows);
      spans_[pair] = weights_.groupsOf(product.firstRow + pair * kPairRows);
      std::memset(totalsOf(pair, 0), 0, (tokens_ + SlabTokens::kPadding) * 2 * kVectorBytes);
    }
  }

  // Few tokens take a panel at a time, so that its codes stream in as one run.
  void runFused(const BlockTiles& tiles) {
    constexpr Index kPanelPairs = kPanelVectors / 2;
    const Index size = tokens_ == 1 ? 1 : kFusedBlockTokens;
    for (Index first = 0; first < pairs_; first += kPanelPairs) {
      for (Index slab = 0; enter(slab); slab++) {
        for (Index line = 0; line < slabGroupBytes_; line += kCacheLine)
          __builtin_prefetch(spans_[first] + (slab + 2) * slabGroupBytes_ + line);
        for (Index pair = first; pair < lesser(first + kPanelPairs, pairs_); pair++) {
          readTermsOf(pair, slab);
          const std::uint8_t* upcoming =
              codesOf(first, slab + 1) + (pair - first) * kSlabChunks * chunkBytes_ / kPanelPairs;
          for (Index token = 0; token < tokens_; token += size) {
            (size == 1 ? tiles.lone : tiles.fused)(slab_, codesOf(pair, slab), terms_ + 2 * pair, tokensOf(slab, token),
                                                   totalsOf(pair, token), upcoming);
          }
        }
      }
    }
  }

  // For more, the whole strip's slab is unpacked, and stays in the first-level cache while the tokens pass.
  void runWide(const BlockTiles& tiles) {
    for (Index slab = 0; enter(slab); slab++) {
      for (Index pair = 0; pair < pairs_; pair++) {
        readTermsOf(pair, slab);
        tiles.unpack(codesOf(pair, slab), slab_.chunks, unpacked_ + pair * kPairWords);
      }
      for (Index token = 0, fetched = 0; token < tokens_; token += kWideBlockTokens) {
        for (Index pair = 0; pair < pairs_; pair++) {
          for (const Index end = lesser(fetched + 4 * kCacheLine, kSlabChunks * chunkBytes_); fetched < end;
               fetched += kCacheLine) {
            __builtin_prefetch(codesOf(0, slab + 1) + fetched, 0, 2);
            __builtin_prefetch(codesOf(pairs_ - 1, slab + 1) + fetched, 0, 2);
          }
          tiles.wide(slab_, reinterpret_cast<const std::uint8_t*>(unpacked_ + pair * kPairWords), terms_ + 2 * pair,
                     tokensOf(slab, token), totalsOf(pair, token), nullptr);
        }
      }
    }
  }

  void write() const {
    for (Index pair = 0; pair < pairs_; pair++)
      writeFloatTile(product_, product_.firstToken, tokens_, product_.firstRow + pair * kPairRows, 2,
                     totalsOf(pair, 0));
  }

 private:
  // False past the last slab.
  bool enter(Index slab) {
    slab_.chunks = lesser(kSlabChunks, chunks_ - slab * kSlabChunks);
    return slab_.chunks > 0;
  }

  void readTermsOf(Index pair, Index slab) const {
    readTerms_(slab_, spans_[pair] + slab * slabGroupBytes_, pair * kPairRows % kPanelRows, terms_ + 2 * pair);
  }

  const std::uint8_t* codesOf(Index pair, Index slab) const { return codes_[pair] + slab * kSlabChunks * chunkBytes_; }
  Floats* totalsOf(Index pair, Index token) const {
    return totals_ + 2 * (pair * (tokens_ + SlabTokens::kPadding) + token);
  }
  const SlabTokens* tokensOf(Index slab, Index token) const {
    return product_.input->slabs + slab * product_.input->tokens + product_.firstToken + token;
  }

  const PackedProduct& product_;
  const Weights& weights_;
  Index tokens_;
  Index pairs_;
  Index chunks_;
  Index chunkBytes_;
  Index slabGroupBytes_;
  Words* unpacked_;
  SlabTerms* terms_;
  Floats* totals_;
  decltype(termReaderFor({})) readTerms_ = termReaderFor(weights_.block);
  Slab slab_{};
  const std::uint8_t* codes_[kStripPairs] = {};
  const std::uint8_t* spans_[kStripPairs] = {};
};

inline void blockProduct(const PackedProduct& product) {
  static_assert(kWideBlockTokens <= SlabTokens::kPadding && sizeof(SlabTerms) <= Index{kSlabColumns} * kLanes);
  BlockTiles tiles;
  withBlockCodes(product.weights->block, [&]<class Codes>(Codes) {
    tiles.wide = slabTile<UnpackedBlocks<Codes::kByteBits, Codes::kGroupQuads>, kWideBlockTokens>;
    tiles.unpack = unpackChunks<Codes>;
    if constexpr (kTuned) {
      tiles.lone = slabTile<Codes, 1>;
      tiles.fused = slabTile<Codes, kFusedBlockTokens>;
    }
  });
  BlockProduct strip(product);
  if (kTuned && product.endToken - product.firstToken <= Index{2} * kFusedBlockTokens) {
    strip.runFused(tiles);
  } else {
    strip.runWide(tiles);
  }
  strip.write();
}

LOWBIT_END_ISA
