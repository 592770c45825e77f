// The main loop of every product on the tensor cores. A block has four warps with a panel of 32 rows each, which share
// a tile of tokens. Stages of packed codes, group data and tokens stream through shared memory, and a policy of
// fragments.cuh turns the codes into operands.
//
// Columns are cut into slices, by the layer's shape alone. Where rows and tokens would not fill the device, each block
// takes one slice, and the last to finish adds the others' sums. Float sums start afresh in each slice and are added in
// order either way, so a token has the same bits in any batch.
#pragma once

#include "cuda/kernels/fragments.cuh"

namespace lowbit::cuda {

constexpr int kProductWarps = 4;
constexpr int kProductRows = kProductWarps * kPanelRows;
constexpr int kStagePieces = kStageBytes / kPieceBytes;

struct Products {
  Tokens tokens;
  Target targets[kMostTargets];
  // Blocks of rows are numbered through the targets.
  int firstBlocks[kMostTargets + 1];
  int tokenTiles;
  int sliceChunks;
  // The blocks that share a sum: 1, or one for each slice.
  int sharers;
  // Of a warp's shared memory.
  int stageCodePieces, ringRecords, ringPieces;
  void* partials;
  unsigned* tickets;

  void clearPadding() {
    __builtin_clear_padding(&tokens);
    for (Target& target : targets) __builtin_clear_padding(&target);
  }
};

template <class Policy, int kTokens>
class ProductBlock {
 public:
  using Sum = typename Policy::Sum;
  static constexpr int kBits = bitsOf(Policy::kEncoding);
  static constexpr int kStageChunks = 8 * kStageBytes / kBits / kChunkColumns;
  // With few tokens, only loads in flight hide the memory's latency.
  static constexpr int kStages = kTokens == kFewTokens ? 4 : 3;

  __device__ explicit ProductBlock(const Products& job)
      : job_(job),
        warp_(__shfl_sync(kAllLanes, warpIndex(), 0)),
        sharer_(blockIdx.x % job.sharers),
        tile_(blockIdx.x / job.sharers),
        rowBlock_(tile_ / job.tokenTiles),
        which_((rowBlock_ >= job.firstBlocks[1]) + (rowBlock_ >= job.firstBlocks[2])),
        layer_(job.targets[which_].layer),
        panel_((rowBlock_ - job.firstBlocks[which_]) * kProductWarps + warp_),
        hasRows_(panel_ * kPanelRows < layer_.rows),
        firstToken_(tile_ % job.tokenTiles * kTokens),
        tokens_(min(kTokens, job.tokens.count - firstToken_)),
        firstChunk_(sharer_ * job.sliceChunks),
        endChunk_(job.sharers > 1 ? min(firstChunk_ + job.sliceChunks, layer_.chunks) : layer_.chunks) {}

  __device__ __forceinline__ void run() const {
#pragma unroll 1
    for (int stage = 0; stage < kStages - 1; stage++) fetch(stage, firstChunk_ + stage * kStageChunks);
    Policy policy(layer_, hasRows_ ? panel_ : 0, firstChunk_);
    Sums sums = {};
    Sums earlier = {};
    int sliceEnd = firstChunk_ + job_.sliceChunks;
#pragma unroll 1
    for (int chunk = firstChunk_, stage = 0; chunk < endChunk_; chunk += kStageChunks, stage = (stage + 1) % kStages) {
      awaitStage<kStages - 2>();
      fetch((stage + kStages - 1) % kStages, chunk + (kStages - 1) * kStageChunks);
      if (kRestarts && chunk == sliceEnd) {
        moveInto(earlier, sums);
        sliceEnd += job_.sliceChunks;
      }
      if (hasRows_) multiply(policy, stage, chunk, sums);
    }
    if (kRestarts) moveInto(sums, earlier);
    // The sums take the stages' place.
    awaitStage<0>();
    if (hasRows_) write(spread(sums));
  }

 private:
  static constexpr int kTiles = kTokens / 8;
  static constexpr int kWords = kBits == 16 ? 4 : 2;
  static constexpr int kStepChunks = kBits == 4 ? 2 : 1;
  static constexpr bool kRestarts = std::is_same_v<Sum, float>;
  // [8 tokens][2 of the lane's rows]
  using Sums = Sum[kTiles][2][4];

  // Shared memory has the stages of tokens, and then for each warp its stages of codes and its ring of groups.
  __device__ uint4* tokensOf(int stage) const { return dynamicShared<uint4>() + stage * kTokens * kStagePieces; }
  __device__ uint4* codesOf(int stage) const {
    return tokensOf(kStages) + warp_ * (kStages * job_.stageCodePieces + job_.ringPieces) +
           stage * job_.stageCodePieces;
  }

  // Neighbouring tokens are read at once, and must not be in the same banks.
  __device__ static int placeOfToken(int token, int piece) {
    return token * kStagePieces + (piece ^ (token * kWords & 7));
  }

  __device__ __forceinline__ void fetch(int stage, int chunk) const {
    if (chunk < endChunk_) {
      const std::uint8_t* from = job_.tokens.rowOf(firstToken_) + chunk / kStageChunks * kStageBytes;
#pragma unroll 1
      for (unsigned i = threadIdx.x; i < tokens_ * kStagePieces; i += kProductWarps * kWarp) {
        const int token = i / kStagePieces;
        fetchPiece(tokensOf(stage) + placeOfToken(token, i % kStagePieces),
                   from + token * job_.tokens.rowBytes + i % kStagePieces * kPieceBytes);
      }
      if (hasRows_) fetchWeights(stage, chunk, min(chunk + kStageChunks, endChunk_));
    }
    endStage();
  }

  __device__ __forceinline__ void fetchWeights(int stage, int chunk, int end) const {
    const auto* codes = reinterpret_cast<const uint4*>(layer_.codesOf(panel_));
    const int first = chunk * layer_.bits * kWordPieces;
    // Only float weights end inside a chunk.
    const int stored = layer_.panelBytes / kPieceBytes;
    uint4* to = codesOf(stage);
#pragma unroll 1
    for (unsigned i = laneIndex(); i < (end - chunk) * layer_.bits * kWordPieces; i += kWarp) {
      const bool isThere = kBits < 16 || first + i < stored;
      fetchPiece(to + placeOfPiece(layer_.bits, i / kWordPieces, i % kWordPieces), codes + first + (isThere ? i : 0),
                 isThere);
    }
    if (job_.ringPieces == 0) return;
    const auto groupOf = [&](int quad) { return layer_.groupOfQuad.quotientOf(quad); };
    const int pieces = layer_.groupBytes / kPieceBytes;
    const int lastGroup = groupOf(end * kChunkQuads - 1);
    // A group that began in an earlier stage is there already.
    int group = chunk == firstChunk_ ? groupOf(chunk * kChunkQuads) : groupOf(chunk * kChunkQuads - 1) + 1;
#pragma unroll 1
    for (; group <= lastGroup; group++) {
      const auto* record = reinterpret_cast<const uint4*>(layer_.groupsOf(panel_)) + group * pieces;
#pragma unroll 1
      for (int i = laneIndex(); i < pieces; i += kWarp)
        fetchPiece(codesOf(kStages) + (group & (job_.ringRecords - 1)) * pieces + i, record + i);
    }
  }

  __device__ __forceinline__ void multiply(Policy& policy, int stage, int firstChunk, Sums& sums) const {
    const StagedGroups groups{reinterpret_cast<const std::uint8_t*>(codesOf(kStages)), job_.ringRecords - 1};
#pragma unroll 1
    for (int chunk = 0; chunk < min(kStageChunks, endChunk_ - firstChunk); chunk += kStepChunks) {
      unsigned words[kLaneRows][kWords];
      policy.next(layer_, {codesOf(stage), layer_.bits, chunk * layer_.bits, firstChunk + chunk}, groups, words);
      const int word = (chunk / kStepChunks * 4 + laneColumn()) * kWords;
      const auto* own =
          reinterpret_cast<const unsigned*>(tokensOf(stage) + placeOfToken(laneGroup(), word / 4)) + word % 4;
      // Tiles go in fours, so that their loads can run ahead of their products.
      constexpr int kRun = kTokens == kFewTokens ? 1 : 4;
#pragma unroll
      for (int tile = 0; tile < kTiles; tile++) {
        if (tile > 0 && tile % kRun == 0 && 8 * tile >= tokens_) break;
        multiplyTile(words, own + tile * 8 * kStagePieces * 4, sums[tile]);
      }
    }
  }

  __device__ __forceinline__ static void multiplyTile(const unsigned (&words)[kLaneRows][kWords], const unsigned* token,
                                                      Sum (&sums)[2][4]) {
    uint2 rights[kWords / 2];
    if constexpr (kWords == 2) {
      rights[0] = *reinterpret_cast<const uint2*>(token);
    } else {
      const uint4 both = *reinterpret_cast<const uint4*>(token);
      rights[0] = make_uint2(both.x, both.y);
      rights[1] = make_uint2(both.z, both.w);
    }
#pragma unroll
    for (int i = 0; i < kWords; i++) {
      const int row = i % 2 * 2;
      const int word = i / 2 * 2;
      const uint4 left{words[row][word], words[row + 1][word], words[row][word + 1], words[row + 1][word + 1]};
      if constexpr (Policy::kEncoding == Encoding::kInt4) multiplyNibbles(sums[i % 2], left, rights[i / 2]);
      if constexpr (Policy::kEncoding == Encoding::kInt8) multiplyBytes(sums[i % 2], left, rights[i / 2]);
      if constexpr (Policy::kEncoding == Encoding::kE4m3) multiplyE4m3(sums[i % 2], left, rights[i / 2]);
      if constexpr (Policy::kEncoding == Encoding::kHalf) multiplyHalves(sums[i % 2], left, rights[i / 2]);
      if constexpr (Policy::kEncoding == Encoding::kBfloat) multiplyBfloats(sums[i % 2], left, rights[i / 2]);
    }
  }

  __device__ __forceinline__ static void moveInto(Sums& to, Sums& from) {
#pragma unroll
    for (int i = 0; i < 8 * kTiles; i++) {
      to[i / 8][i / 4 % 2][i % 4] += from[i / 8][i / 4 % 2][i % 4];
      from[i / 8][i / 4 % 2][i % 4] = 0;
    }
  }

  __device__ static int placeOfSum(int token, int row) { return token * kPanelRows + (row ^ (token & 6) * kLaneRows); }

  // Through shared memory, after which a lane has one row, and a warp writes whole lines.
  __device__ __forceinline__ const Sum* spread(const Sums& sums) const {
    Sum* all = dynamicShared<Sum>() + warp_ * kTokens * kPanelRows;
#pragma unroll
    for (int i = 0; i < 2 * kTiles; i++) {
      const auto& own = sums[i / 2];
      const int token = i / 2 * 8 + 2 * laneColumn() + i % 2;
      const auto wordOf = [&](int row) { return asWord(own[row / 2][row % 2 * 2 + i % 2]); };
      storePiece(all + placeOfSum(token, laneGroup() * kLaneRows), {wordOf(0), wordOf(1), wordOf(2), wordOf(3)});
    }
    __syncwarp();
    return all;
  }

  __device__ __forceinline__ void write(const Sum* sums) const {
    const Index unit = Index{tile_} * kProductWarps + warp_;
    const int sharerSums = min(kTokens, job_.tokens.count) * kPanelRows;
    Sum* partials = static_cast<Sum*>(job_.partials) + unit * job_.sharers * sharerSums + laneIndex();
    if (job_.sharers > 1) {
      for (int token = 0; token < tokens_; token++)
        partials[sharer_ * sharerSums + token * kPanelRows] = sums[placeOfSum(token, laneIndex())];
      if (!isLastWarp(job_.tickets + unit, job_.sharers)) return;
    }
    const int row = panel_ * kPanelRows + laneIndex();
    if (row >= layer_.rows) return;
    const RowWriter writer(job_.targets[which_], job_.tokens, row);
    const GroupGrid grid = Policy::gridOfRow(layer_, row);
#pragma unroll 2
    for (int token = 0; token < tokens_; token++) {
      Sum sum = job_.sharers > 1 ? 0 : sums[placeOfSum(token, laneIndex())];
#pragma unroll 4
      for (int sharer = 0; job_.sharers > 1 && sharer < job_.sharers; sharer++)
        sum = wrappingSum(sum, __ldcg(partials + sharer * sharerSums + token * kPanelRows));
      writer.write(firstToken_ + token, Policy::finish(layer_, grid, sum, job_.tokens.totals[firstToken_ + token]));
    }
  }

  __device__ static unsigned asWord(float sum) { return __float_as_uint(sum); }
  __device__ static unsigned asWord(int sum) { return sum; }
  __device__ static float wrappingSum(float a, float b) { return a + b; }
  __device__ static int wrappingSum(int a, int b) { return static_cast<unsigned>(a) + b; }

  const Products& job_;
  // From one lane, so that the compiler knows that no branch on it parts a warp.
  int warp_;
  int sharer_, tile_, rowBlock_, which_;
  const Layer& layer_;
  int panel_;
  bool hasRows_;
  int firstToken_, tokens_, firstChunk_, endChunk_;
};

template <class Policy, int kTokens>
__global__ void __launch_bounds__(kProductWarps* kWarp, kTokens > kFewTokens                        ? 1
                                                        : std::is_same_v<typename Policy::Sum, int> ? 3
                                                                                                    : 2)
    productKernel(const __grid_constant__ Products job) {
  ProductBlock<Policy, kTokens>(job).run();
}

struct ProductShape {
  int tokens;
  int stages;
  int stageChunks;
};

// Cuts the work up, and finds it its memory.
std::pair<Shape, Products> planProducts(Gpu& gpu, const Tokens& tokens, std::span<const Target> targets,
                                        ProductShape shape);

template <class Policy, int kTokens>
void launchTiles(Gpu& gpu, const Tokens& tokens, std::span<const Target> targets) {
  using Block = ProductBlock<Policy, kTokens>;
  const auto [shape, job] = planProducts(gpu, tokens, targets, {kTokens, Block::kStages, Block::kStageChunks});
  launch(productKernel<Policy, kTokens>, shape, job);
}

// A tile of many tokens fills the registers with its sums, of which floats need two sets.
template <class Policy>
void launchProducts(Gpu& gpu, const Tokens& tokens, std::span<const Target> targets) {
  constexpr int kManyTokens = std::is_same_v<typename Policy::Sum, int> ? 128 : 64;
  (tokens.count <= kFewTokens ? launchTiles<Policy, kFewTokens> : launchTiles<Policy, kManyTokens>)(gpu, tokens,
                                                                                                    targets);
}

}  // namespace lowbit::cuda
