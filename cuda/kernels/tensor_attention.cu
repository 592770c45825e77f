// Attention on the tensor cores, over a cache of halves. A block takes one key head and 64 queries that share it: the
// query heads of some tokens. So a page is read once for them all.
//
// Keys go in spans that start at fixed positions. Each span has its own softmax, and they are merged in order. A
// prompt's block does that as it goes. A short segment would leave the device idle, so each of its spans gets a block,
// and the last to finish merges them. Both ways give the same bits.
#include <bit>

#include "cuda/kernels/kv_pages.cuh"

namespace lowbit::cuda {
namespace {

constexpr int kQueryWarps = 4;
constexpr int kWarpQueries = 16;
constexpr int kTileQueries = kQueryWarps * kWarpQueries;
constexpr int kSpanKeys = 4 * kPageTokens;
constexpr Index kMostPartialFloats = Index{1} << 26;
constexpr float kLog2E = 1.44269504F;

struct TensorAttention {
  Sequences sequences;
  AttentionOperands operands;
  const float* sinks;
  int size, rotaryPairs, cachedHeads, window, ahead;
  // The query heads of a key head.
  int group;
  Index keyBytes, headBytes, cacheOffset;
  // To scores in bits.
  float scale;
  bool keptOnly;
  // Whether a block caches its own token's key and value. No other block may need them.
  bool appends;
  // The launch takes the segments with so many rows.
  int leastRows, mostRows;
  int tiles, spans;
  float* partials;
  unsigned* tickets;

  __device__ std::uint8_t* pageOf(int row, int position, int head) const {
    const Index page = sequences.pages[sequences.firstPages[row] + position / kPageTokens];
    return sequences.cache + page * sequences.pageBytes + cacheOffset + head * headBytes;
  }

  // Dimension i turns with dimension i + rotaryPairs.
  __device__ float turned(const Matrix& heads, int row, int head, int i) const {
    const float* own = rowOf(heads, row) + head * size;
    if (i >= 2 * rotaryPairs) return own[i];
    const int pair = i < rotaryPairs ? i : i - rotaryPairs;
    const float* angles = sequences.angles + Index{row} * 2 * rotaryPairs + pair;
    return own[i] * angles[0] + (i < rotaryPairs ? -own[i + rotaryPairs] : own[pair]) * angles[rotaryPairs];
  }

  // By a block, in the layout of kv_pages.cuh.
  __device__ void append(int row, int head) const {
    const int position = sequences.positions[row];
    std::uint8_t* page = pageOf(row, position, head);
    const int slot = position % kPageTokens;
    for (int i = threadIdx.x; i < size; i += blockDim.x) {
      reinterpret_cast<std::uint16_t*>(page)[i * kPageTokens + slot] = nearestHalf(turned(operands.keys, row, head, i));
      reinterpret_cast<std::uint16_t*>(page + keyBytes)[slot * size + i] =
          nearestHalf(rowOf(operands.values, row)[head * size + i]);
    }
  }
};

// The state of a softmax. A part without keys changes nothing, to the bit.
struct Running {
  float largest = -kInfinity;
  float sum = 0;

  // Returns the factors of the outputs so far, and of the part's.
  __device__ float2 merge(Running part) {
    const float both = fmaxf(largest, part.largest);
    const float2 factors{weightOf(largest, both), weightOf(part.largest, both)};
    *this = {both, sum * factors.x + part.sum * factors.y};
    return factors;
  }

  __device__ static float weightOf(float score, float largest) {
    return score == -kInfinity ? 0 : score == largest ? 1 : quickExp2(score - largest);
  }
};

template <int kSize>
class AttentionBlock {
 public:
  static constexpr int kStages = kSize > 128 ? 2 : 3;
  static constexpr int kRowPieces = kSize / 8;
  static constexpr int kPagePieces = kPageTokens * kRowPieces;
  static constexpr int kSharedBytes = (kTileQueries * kRowPieces + 2 * kStages * kPagePieces) * kPieceBytes;

  __device__ explicit AttentionBlock(const TensorAttention& job)
      : job_(job),
        unit_(blockIdx.x / job.spans),
        head_(unit_ % job.cachedHeads),
        // The last tiles have the most keys, so they start first.
        firstQuery_((job.tiles - 1 - unit_ / job.cachedHeads % job.tiles) * kTileQueries),
        firstRow_(job.sequences.firstRows[unit_ / job.cachedHeads / job.tiles]),
        rows_(job.sequences.firstRows[unit_ / job.cachedHeads / job.tiles + 1] - firstRow_),
        queries_(min(kTileQueries, rows_ * job.group - firstQuery_)),
        end_(job.sequences.ends[firstRow_]) {}

  __device__ __forceinline__ void run() const {
    if (rows_ < job_.leastRows || rows_ > job_.mostRows || queries_ <= 0) return;
    const int firstKey = firstKeyOf(0);
    const int endKey = endKeyOf(queries_ - 1);
    const int spans = job_.spans > 1 ? (endKey - 1) / kSpanKeys - firstKey / kSpanKeys + 1 : 1;
    const int span = blockIdx.x % job_.spans;
    if (span >= spans) return;
    if (job_.appends && span == spans - 1) {
      job_.append(firstRow_, head_);
      __threadfence();
      __syncthreads();
    }
    bool isWanted = false;
    for (int query = laneIndex(); query < queries_; query += kWarp) isWanted |= isKept(query);
    if (!__any_sync(kAllLanes, isWanted)) return;
    const int start = (firstKey / kSpanKeys + span) * kSpanKeys;
    attend(max(start, firstKey / kPageTokens * kPageTokens), spans > 1 ? min(start + kSpanKeys, endKey) : endKey,
           spans > 1 ? span : -1);
    if (spans > 1 && isLastBlock(job_.tickets + unit_, spans)) mergeSpans(spans);
  }

 private:
  // [8 dimensions][the sums of `mma`]
  using Outputs = float[kRowPieces][4];

  __device__ int rowOfQuery(int query) const { return firstRow_ + (firstQuery_ + query) / job_.group; }
  __device__ int headOfQuery(int query) const { return head_ * job_.group + (firstQuery_ + query) % job_.group; }
  __device__ bool isKept(int query) const { return !job_.keptOnly || job_.sequences.isKept[rowOfQuery(query)] != 0; }
  __device__ int positionOf(int query) const { return end_ - rows_ + (firstQuery_ + query) / job_.group; }
  __device__ int firstKeyOf(int query) const { return max(0, positionOf(query) + 1 - job_.window); }
  __device__ int endKeyOf(int query) const { return positionOf(query) + min(job_.ahead, end_ - positionOf(query)); }
  // A lane has two queries.
  __device__ static int ownQuery(int half) { return warpIndex() * kWarpQueries + laneIndex() / 4 + 8 * half; }

  // `ldmatrix` reads a piece of eight rows at once, so each row's pieces are permuted into other banks.
  __device__ static int inRows(int row, int piece) { return row * kRowPieces + (piece ^ (row & 7)); }
  __device__ static int inKeys(int dimension, int piece) { return dimension * 4 + (piece ^ (dimension >> 1 & 3)); }
  __device__ static uint4* keysOf(int stage) {
    return dynamicShared<uint4>() + kTileQueries * kRowPieces + 2 * stage * kPagePieces;
  }

  __device__ __forceinline__ void loadQueries() const {
    for (int at = threadIdx.x; at < (queries_ + kWarpQueries - 1) / kWarpQueries * kWarpQueries * kSize / 2;
         at += blockDim.x) {
      const int query = at / (kSize / 2);
      const int i = at % (kSize / 2) * 2;
      unsigned pair = 0;
      for (int half = 0; half < 2 && query < queries_ && i < job_.size; half++)
        pair |= nearestHalf(job_.turned(job_.operands.queries, rowOfQuery(query), headOfQuery(query), i + half))
                << 16 * half;
      reinterpret_cast<unsigned*>(dynamicShared<uint4>() + inRows(query, i / 8))[i % 8 / 2] = pair;
    }
  }

  // Values that were never written become zeros, since even a weight of zero would pass a NaN on.
  __device__ __forceinline__ void fetch(int stage, int first, int end) const {
    if (first < end) {
      const auto* keys = reinterpret_cast<const uint4*>(job_.pageOf(firstRow_, first, head_));
      const uint4* values = keys + job_.keyBytes / kPieceBytes;
      const int pieces = job_.size / 8;
#pragma unroll 2
      for (int step = 0; step < kPagePieces; step += kQueryWarps * kWarp) {
        const int i = step + threadIdx.x;
        const bool hasKey = i / 4 < job_.size;
        fetchPiece(keysOf(stage) + inKeys(i / 4, i % 4), keys + (hasKey ? i : 0), hasKey);
        const int slot = i / kRowPieces;
        const bool hasValue = i % kRowPieces < pieces && first + slot < end_;
        fetchPiece(keysOf(stage) + kPagePieces + inRows(slot, i % kRowPieces),
                   values + (hasValue ? slot * pieces + i % kRowPieces : 0), hasValue);
      }
    }
    endStage();
  }

  __device__ __forceinline__ void score(const uint4* keys, float (&scores)[4][4]) const {
    const int row = laneIndex() % 16;
    const int side = laneIndex() / 16;
#pragma unroll
    for (int step = 0; step < kSize / 16; step++) {
      const uint4 left =
          loadMatrices(dynamicShared<uint4>() + inRows(warpIndex() * kWarpQueries + row, 2 * step + side));
#pragma unroll
      for (int piece = 0; piece < 4; piece += 2) {
        const uint4 right = loadTransposed(keys + inKeys(16 * step + row, piece + side));
        multiplyHalves(scores[piece], left, {right.x, right.y});
        multiplyHalves(scores[piece + 1], left, {right.z, right.w});
      }
    }
  }

  // Turns one query's scores into weights. Its sum is the lane's own part.
  __device__ __forceinline__ static void weigh(int half, int2 seen, float scale, float (&scores)[4][4],
                                               Running& running, Outputs& outputs) {
    float largest = running.largest;
#pragma unroll
    for (int i = 0; i < 8; i++) {
      const int slot = i / 2 * 8 + laneIndex() % 4 * 2 + i % 2;
      float& own = scores[i / 2][2 * half + i % 2];
      own = slot >= seen.x && slot < seen.y ? own * scale : -kInfinity;
      largest = fmaxf(largest, own);
    }
    largest = acrossLanes<4>(largest, Larger());
    const float shrink = Running::weightOf(running.largest, largest);
    running = {largest, running.sum * shrink};
#pragma unroll
    for (int i = 0; i < 8; i++) {
      float& own = scores[i / 2][2 * half + i % 2];
      running.sum += own = quickExp2(own - (largest == -kInfinity ? 0 : largest));
    }
#pragma unroll
    for (int i = 0; i < 2 * kRowPieces; i++) outputs[i / 2][2 * half + i % 2] *= shrink;
  }

  // The sums of one product lie as the left operand of the next must.
  __device__ __forceinline__ static void addValues(const uint4* values, const float (&weights)[4][4],
                                                   Outputs& outputs) {
#pragma unroll
    for (int step = 0; step < 2; step++) {
      const auto pairAt = [&](int i) {
        return halfPair(weights[2 * step + i / 2][i % 2 * 2], weights[2 * step + i / 2][i % 2 * 2 + 1]);
      };
      const uint4 left{pairAt(0), pairAt(1), pairAt(2), pairAt(3)};
#pragma unroll
      for (int piece = 0; piece < kRowPieces; piece += 2) {
        const uint4 right = loadTransposed(values + inRows(16 * step + laneIndex() % 16, piece + laneIndex() / 16));
        multiplyHalves(outputs[piece], left, {right.x, right.y});
        multiplyHalves(outputs[piece + 1], left, {right.z, right.w});
      }
    }
  }

  // Calls body(dimension, piece, place) for the lane's outputs that exist.
  template <class Body>
  __device__ __forceinline__ void forOutputs(int half, Body body) const {
#pragma unroll
    for (int i = 0; i < 2 * kRowPieces; i++) {
      if (i / 2 * 8 < job_.size) body(i / 2 * 8 + laneIndex() % 4 * 2 + i % 2, i / 2, 2 * half + i % 2);
    }
  }

  // With a span's number, it leaves that span's state for mergeSpans.
  __device__ __forceinline__ void attend(int begin, int end, int span) const {
#pragma unroll 1
    for (int stage = 0; stage < kStages - 1; stage++) fetch(stage, begin + stage * kPageTokens, end);
    loadQueries();
    const int2 seen[] = {{firstKeyOf(ownQuery(0)), endKeyOf(ownQuery(0))},
                         {firstKeyOf(ownQuery(1)), endKeyOf(ownQuery(1))}};
    Running inSpan[2];
    Running inAll[2];
    Outputs outputs = {};
    // The largest heads leave no registers for these, which are touched once in a span.
    std::conditional_t<(kSize > 128), volatile Outputs, Outputs> merged = {};
#pragma unroll 1
    for (int first = begin, stage = 0; first < end; first += kPageTokens, stage = (stage + 1) % kStages) {
      awaitStage<kStages - 2>();
      fetch((stage + kStages - 1) % kStages, first + (kStages - 1) * kPageTokens, end);
      if (warpIndex() * kWarpQueries >= queries_) continue;
      float scores[4][4] = {};
      score(keysOf(stage), scores);
#pragma unroll
      for (int half = 0; half < 2; half++)
        weigh(half, {seen[half].x - first, seen[half].y - first}, job_.scale, scores, inSpan[half], outputs);
      addValues(keysOf(stage) + kPagePieces, scores, outputs);
      if ((first + kPageTokens) % kSpanKeys != 0 && first + kPageTokens < end) continue;
#pragma unroll
      for (int half = 0; half < 2; half++) {
        const float2 factors = inAll[half].merge({inSpan[half].largest, acrossLanes<4>(inSpan[half].sum, Plus())});
        inSpan[half] = {};
#pragma unroll
        for (int i = 0; i < 2 * kRowPieces; i++) {
          float& own = outputs[i / 2][2 * half + i % 2];
          auto& all = merged[i / 2][2 * half + i % 2];
          all = all * factors.x + own * factors.y;
          own = 0;
        }
      }
    }
#pragma unroll
    for (int half = 0; half < 2; half++) {
      const int query = ownQuery(half);
      if (query >= queries_ || !isKept(query)) continue;
      float* to = span < 0 ? outputOf(query) : partialOf(query, span);
      const float share = span < 0 ? shareOf(query, inAll[half]) : 1;
      forOutputs(half, [&](int i, int piece, int place) { to[i] = merged[piece][place] * share; });
      if (span >= 0 && laneIndex() % 4 == 0)
        *reinterpret_cast<float2*>(to + job_.size) = {inAll[half].largest, inAll[half].sum};
    }
  }

  __device__ float* outputOf(int query) const {
    return rowOf(job_.operands.output, rowOfQuery(query)) + headOfQuery(query) * job_.size;
  }

  __device__ float* partialOf(int query, int span) const {
    return job_.partials + ((Index{unit_} * job_.mostRows * job_.group + query) * job_.spans + span) * (job_.size + 2);
  }

  // What the merged outputs are multiplied by.
  __device__ float shareOf(int query, Running running) const {
    const float kept = job_.sinks == nullptr ? 1 : running.merge({job_.sinks[headOfQuery(query)] * kLog2E, 1}).x;
    return kept / running.sum;
  }

  __device__ __forceinline__ void mergeSpans(int spans) const {
    for (int at = threadIdx.x; at < queries_ * job_.size / 2; at += blockDim.x) {
      const int query = at / (job_.size / 2);
      const int i = at % (job_.size / 2) * 2;
      if (!isKept(query)) continue;
      Running running;
      float2 all{};
#pragma unroll 4
      for (int span = 0; span < spans; span++) {
        const auto* partial = reinterpret_cast<const float2*>(partialOf(query, span));
        const float2 state = __ldcg(partial + job_.size / 2);
        const float2 own = __ldcg(partial + i / 2);
        const float2 factors = running.merge({state.x, state.y});
        all = {all.x * factors.x + own.x * factors.y, all.y * factors.x + own.y * factors.y};
      }
      const float share = shareOf(query, running);
      outputOf(query)[i] = all.x * share;
      outputOf(query)[i + 1] = all.y * share;
    }
  }

  const TensorAttention& job_;
  // A segment, a tile and a key head.
  int unit_;
  int head_, firstQuery_, firstRow_, rows_, queries_, end_;
};

template <int kSize>
__global__ void __launch_bounds__(kQueryWarps* kWarp, 1)
    tensorAttentionKernel(const __grid_constant__ TensorAttention job) {
  AttentionBlock<kSize>(job).run();
}

__global__ void appendHalvesKernel(const __grid_constant__ TensorAttention job) {
  job.append(blockIdx.x / job.cachedHeads, blockIdx.x % job.cachedHeads);
}

template <int kSize>
void launchOfSize(const TensorAttention& job, Index blocks) {
  launch(tensorAttentionKernel<kSize>, {blocks, kQueryWarps * kWarp, AttentionBlock<kSize>::kSharedBytes}, job);
}

// For the segments that have from `least` to `most` rows.
void attendTo(Gpu& gpu, TensorAttention job, std::span<const Segment> segments, Index least, Index most) {
  Index count = 0;
  Index rows = 0;
  Index spans = 1;
  for (const Segment& segment : segments) {
    if (segment.rows < least || segment.rows > most) continue;
    const Index firstKey = greater(0, segment.firstPosition + 1 - job.window);
    spans = greater(spans, ceilDiv(segment.firstPosition + segment.rows, kSpanKeys) - firstKey / kSpanKeys);
    rows = greater(rows, segment.rows);
    count++;
  }
  if (count == 0) return;
  job.leastRows = least;
  job.mostRows = rows;
  job.tiles = ceilDiv(rows * job.group, kTileQueries);
  const Index units = std::ssize(segments) * job.tiles * job.cachedHeads;
  // Rounded up, so that a graph seldom changes as its sequences grow.
  spans = spans > 1 ? std::bit_ceil(static_cast<unsigned>(spans)) : 1;
  const Index floats = units * rows * job.group * spans * (job.size + 2);
  const bool splits = job.tiles == 1 && count * job.cachedHeads < 4 * kMultiprocessors && floats <= kMostPartialFloats;
  job.spans = splits ? spans : 1;
  if (job.spans > 1) {
    job.partials = gpu.partials.reserve<float>(floats);
    job.tickets = gpu.tickets(units);
  }
  (job.size <= 64 ? launchOfSize<64> : job.size <= 128 ? launchOfSize<128> : launchOfSize<256>)(job, units * job.spans);
}

}  // namespace

bool fitsTensorCores(const AttentionOp& op) {
  const auto& [queries, keys, probabilities, values] = op.quantizers;
  const bool isRounded = queries.grid || keys.grid || probabilities.grid || values.grid;
  return op.keyFormat.bits == 16 && op.valueFormat.bits == 16 && op.headSize % 8 == 0 && op.headSize <= 256 &&
         !isRounded && !op.distanceBias && op.rotation.scales == nullptr;
}

void attendOnTensorCores(Gpu& gpu, const AttentionOp& op, const Sequences& sequences, std::span<const Segment> segments,
                         const AttentionOperands& operands) {
  const Index rows = operands.queries.rows;
  TensorAttention job{sequences, operands, op.sinks};
  job.size = op.headSize;
  job.rotaryPairs = op.frequencies == nullptr ? 0 : op.rotaryPairs;
  job.cachedHeads = op.cachedHeads();
  job.window = op.window;
  job.ahead = op.bidirectional ? op.window : 1;
  job.group = op.heads() / op.cachedHeads();
  job.keyBytes = op.keyFormat.keyBytes(op.headSize);
  job.headBytes = op.cachedHeadBytes();
  job.cacheOffset = op.cacheOffset;
  job.scale = op.scale * kLog2E;
  job.keptOnly = op.keptOnly;
  job.appends = !op.isCached && rows == std::ssize(segments) && job.group <= kTileQueries;
  if (!op.isCached && !job.appends) launch(appendHalvesKernel, {rows * job.cachedHeads, roundUp(job.size, kWarp)}, job);
  const Index shortRows = kTileQueries / job.group;
  attendTo(gpu, job, segments, 1, shortRows);
  attendTo(gpu, job, segments, shortRows + 1, rows);
}

}  // namespace lowbit::cuda
