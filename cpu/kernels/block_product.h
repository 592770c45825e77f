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

[[gnu::noinline]] inline void readTerms(const Slab& slab, const std::uint8_t* span, Index lane, SlabTerms& terms) {
  const BlockShape shape = slab.shape;
  const auto unsubtracted = [&](Words zeros) LOWBIT_LAMBDA { return zeros - (shape.byteBits() == 8 ? kDotOffset : 0); };
  for (Index index = 0; index * slab.spanChunks < slab.chunks; index++) {
    const std::uint8_t* own = span + index * shape.spanBytes();
    terms.scales[index] = load(shape.scaleType, own, lane);
    if (shape.hasOffsets) terms.units[index] = load(shape.scaleType, own + shape.unitsAt(), lane);
    terms.corrections[index] = shape.hasOffsets ? splatWord(1) : -unsubtracted(readZeros(shape, own + lane));
  }
  for (Index group = 0; group < shape.counts(); group += 2) {
    const GroupCounts even = readCounts(shape, span + lane, group);
    const GroupCounts odd = readCounts(shape, span + lane, group + 1);
    terms.counts[group] = countsAsFactors(even.counts, shape.countBias());
    terms.counts[group + 1] = countsAsFactors(odd.counts, shape.countBias());
    if (shape.hasOffsets) {
      terms.corrections[group / 2] = even.offsetCounts | odd.offsetCounts << 16;
    } else {
      const auto zero = static_cast<std::uint16_t>(unsubtracted(splatWord(shape.zero()))[0]);
      terms.corrections[group / 2] = bitCast<Words>((128 - bitCast<Pairs>(even.counts | odd.counts << 16)) * zero);
    }
  }
}

// totals[token][2] += a slab of two vectors of rows. Codes::kLines lines are prefetched for each chunk.
template <class Codes, int kTokens>
[[gnu::noinline]] void slabTile(const Slab& slab, const std::uint8_t* codes, const SlabTerms* terms,
                                const SlabTokens* tokens, Floats* totals, const std::uint8_t* upcoming) {
  constexpr int kGroups = kChunkQuads / Codes::kGroupQuads;
  const bool isCounted = slab.shape.countBits > 0;
  for (Index chunk = 0, span = 0; chunk < slab.chunks; span++) {
    Ints sums[kTokens][2];
    unroll<kTokens, 2>([&](auto t, auto v) LOWBIT_LAMBDA { sums[t][v] = Ints{}; });
    for (const Index end = lesser(chunk + slab.spanChunks, slab.chunks); chunk < end; chunk++) {
      unroll<Codes::kLines>([&](auto line) LOWBIT_LAMBDA { __builtin_prefetch(upcoming + line * kCacheLine); });
      unroll<kGroups>([&](auto group) LOWBIT_LAMBDA {
        constexpr int kFirst = decltype(group)::value * Codes::kGroupQuads;
        addGroup<Codes::kByteBits, Codes::kGroupQuads>(
            [&](auto quad, auto v) LOWBIT_LAMBDA { return Codes::template read<kFirst + decltype(quad)::value>(codes, v); },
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
        const Floats sum = terms[v].scales[span] * toFloats(sums[t][v]) - terms[v].units[span] * toFloats(corrected[t][v]);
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
      writeFloatTile(product_, product_.firstToken, tokens_, product_.firstRow + pair * kPairRows, 2, totalsOf(pair, 0));
  }

 private:
  // False past the last slab.
  bool enter(Index slab) {
    slab_.chunks = lesser(kSlabChunks, weights_.chunks() - slab * kSlabChunks);
    return slab_.chunks > 0;
  }

  void readTermsOf(Index pair, Index slab) const {
    for (Index v = 2 * pair; v < 2 * pair + 2; v++)
      readTerms(slab_, spans_[pair] + slab * slabGroupBytes_, v * kLanes % kPanelRows, terms_[v]);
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
  Index chunkBytes_;
  Index slabGroupBytes_;
  Words* unpacked_;
  SlabTerms* terms_;
  Floats* totals_;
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
