// Attention for what the tensor cores do not take: other caches than FP16, rounded operands and biases. A block takes
// one head of one query. Page p goes to warp p modulo their number, which carries its own softmax, so a query gets the
// same bits however its sequence was cut into steps.
#include "cuda/kernels/kv_pages.cuh"
#include "lib/core/attention_operand.h"

namespace lowbit::cuda {
namespace {

constexpr int kAttentionWarps = kBlockThreads / kWarp;

struct Attention {
  Attention(const AttentionOp& op, const Sequences& given, const AttentionOperands& matrices)
      : sequences(given),
        operands(matrices),
        size(op.headSize),
        heads(op.heads()),
        cachedHeads(op.cachedHeads()),
        window(op.window),
        ahead(op.bidirectional ? op.window : 1),
        keptOnly(op.keptOnly),
        distanceBias(op.distanceBias),
        sinks(op.sinks),
        keyFormat(op.keyFormat),
        valueFormat(op.valueFormat),
        keyBytes(op.keyFormat.keyBytes(size)),
        headBytes(op.cachedHeadBytes()),
        cacheOffset(op.cacheOffset),
        queries(op.quantizers.queries),
        keys(op.quantizers.keys),
        probabilities(op.quantizers.probabilities),
        values(op.quantizers.values),
        scale(op.scale * queries.scale * keys.scale) {}

  __device__ CachedHead cached(Index row, int position, int head, bool isKey) const {
    const Index page = sequences.pages[sequences.firstPages[row] + position / kPageTokens];
    std::uint8_t* bytes = sequences.cache + page * sequences.pageBytes + cacheOffset + head * headBytes;
    return {isKey ? bytes : bytes + keyBytes, isKey ? keyFormat.bits : valueFormat.bits, size, isKey,
            position % kPageTokens};
  }

  Sequences sequences;
  AttentionOperands operands;
  int size, heads, cachedHeads, window, ahead;
  bool keptOnly;
  Matrix distanceBias;
  const float* sinks;
  CacheFormat keyFormat, valueFormat;
  Index keyBytes, headBytes, cacheOffset;
  AttentionOperand queries, keys, probabilities, values;
  float scale;
};

__device__ float held(const AttentionOperand& operand, float value, float factor = 1) {
  const Quantizer& quantizer = operand.quantizer;
  return quantizer.grid ? roundValue(value, quantizer.grid, factor / quantizer.scale, operand.unit) : value;
}

// Dimension i turns with dimension i + pairs. A block takes a row.
__global__ void rotaryKernel(Matrix input, const float* angles, int size, int pairs, Matrix output) {
  const float* cosines = angles + Index{blockIdx.x} * 2 * pairs;
  const float* from = rowOf(input, blockIdx.x);
  float* to = rowOf(output, blockIdx.x);
  for (int at = threadIdx.x; at < input.columns; at += blockDim.x) {
    const int i = at % size;
    if (i >= 2 * pairs) to[at] = from[at];
    if (i >= pairs) continue;
    const float x = from[at];
    const float y = from[at + pairs];
    to[at] = x * cosines[i] - y * cosines[pairs + i];
    to[at + pairs] = y * cosines[i] + x * cosines[pairs + i];
  }
}

// The first warp takes a key, and the second its value.
__global__ void appendKernel(Attention attention) {
  const Index row = blockIdx.x / attention.cachedHeads;
  const int head = blockIdx.x % attention.cachedHeads;
  const bool isKey = warpIndex() == 0;
  float* values =
      (isKey ? rowOf(attention.operands.keys, row) : rowOf(attention.operands.values, row)) + head * attention.size;
  for (int i = laneIndex(); i < attention.size; i += kWarp)
    values[i] = isKey ? held(attention.keys, values[i]) : held(attention.values, values[i]);
  attention.cached(row, attention.sequences.positions[row], head, isKey)
      .write(values, isKey ? attention.keyFormat.clip : attention.valueFormat.clip);
}

struct Softmax {
  float largest = -kInfinity;
  float sum = 0;
};

class Query {
 public:
  // For the query, its codes, and the sums of each warp.
  static Index sharedBytes(Index size, Index warps) { return roundUp(size, kChunkColumns) * (5 + 4 * warps); }

  __device__ Query(const Attention& attention, Index row, int head)
      : attention_(attention),
        row_(row),
        cachedHead_(head / (attention.heads / attention.cachedHeads)),
        padded_((attention.size + kChunkColumns - 1) / kChunkColumns * kChunkColumns),
        position_(attention.sequences.positions[row]),
        firstKey_(max(0, position_ + 1 - attention.window)),
        endKey_(position_ + min(attention.ahead, attention.sequences.ends[row] - position_)),
        biases_(attention.distanceBias.data == nullptr ? nullptr : rowOf(attention.distanceBias, head)),
        sink_(attention.sinks == nullptr ? -kInfinity : attention.sinks[head] / attention.scale),
        query_(dynamicShared<float>()) {
    const float* given = rowOf(attention.operands.queries, row) + head * attention.size;
    for (int i = threadIdx.x; i < padded_; i += blockDim.x)
      query_[i] = i < attention.size ? held(attention.queries, given[i]) : 0;
    if (attention.keyFormat.bits <= 8) roundToInt8();
    for (int i = laneIndex(); i < padded_; i += kWarp) sumsOf(warpIndex())[i] = 0;
    __syncthreads();
  }

  __device__ void attend(float* output) const {
    // Probabilities can be rounded only once their sum is known, which takes a pass of its own.
    const bool twoPasses = static_cast<bool>(attention_.probabilities.quantizer.grid);
    Softmax own;
    forPages([&](int first, bool isSeen, float score) {
      const float largest = fmaxf(own.largest, acrossWarp(isSeen ? score : -kInfinity, Larger()));
      const float shrink = weightOf(own.largest, largest);
      const float weight = isSeen ? weightOf(score, largest) : 0;
      own = {largest, own.sum * shrink + acrossWarp(weight, Plus())};
      if (!twoPasses) addValues(first, weight, shrink);
    });
    __shared__ Softmax ofWarps[kAttentionWarps];
    if (laneIndex() == 0) ofWarps[warpIndex()] = own;
    __syncthreads();
    Softmax all{sink_};
    for (int warp = 0; warp < warpCount(); warp++) all.largest = fmaxf(all.largest, ofWarps[warp].largest);
    all.sum = weightOf(sink_, all.largest);
    for (int warp = 0; warp < warpCount(); warp++)
      all.sum += ofWarps[warp].sum * weightOf(ofWarps[warp].largest, all.largest);
    if (twoPasses) {
      forPages([&](int first, bool isSeen, float score) {
        addValues(first, isSeen ? held(attention_.probabilities, weightOf(score, all.largest), 1 / all.sum) : 0, 1);
      });
      __syncthreads();
    }
    const float share = (twoPasses ? attention_.probabilities.scale : 1 / all.sum) * attention_.values.scale;
    for (int i = threadIdx.x; i < attention_.size; i += blockDim.x) {
      float sum = 0;
      for (int warp = 0; warp < warpCount(); warp++)
        sum += sumsOf(warp)[i] * (twoPasses ? 1 : weightOf(ofWarps[warp].largest, all.largest));
      output[i] = share * sum;
    }
  }

 private:
  __device__ std::int8_t* codes() const { return reinterpret_cast<std::int8_t*>(query_ + padded_); }
  __device__ float* sumsOf(int warp) const { return query_ + padded_ + padded_ / 4 + warp * padded_; }
  __device__ float weightOf(float score, float largest) const { return expf((score - largest) * attention_.scale); }

  // Each thread reads only what it wrote.
  __device__ void roundToInt8() {
    constexpr Quantizer kInt8{.grid = {7, 127}};
    codeScale_ = scaleOfRow(kInt8, largestMagnitude(query_, padded_));
    for (int i = threadIdx.x; i < padded_; i += blockDim.x)
      codeTotal_ += codes()[i] = static_cast<int>(nearestOn(kInt8.grid, query_[i] * (1 / codeScale_)));
    codeTotal_ = acrossBlock(codeTotal_, Plus());
  }

  __device__ float scoreOf(int position) const {
    const CachedHead key = attention_.cached(row_, position, cachedHead_, true);
    if (attention_.keyFormat.bits > 8) return key.dot(query_);
    // The product takes signed bytes, so the key's codes go in less 128.
    int dot = 128 * codeTotal_;
#pragma unroll 8
    for (int quad = 0; quad < padded_ / 4; quad++)
      dot = __dp4a(static_cast<int>(key.codes(quad) ^ kSignBits), reinterpret_cast<const int*>(codes())[quad], dot);
    return (key.scale() * static_cast<float>(dot) + key.low() * static_cast<float>(codeTotal_)) * codeScale_;
  }

  // Before the scale, as the scores are.
  __device__ float biasOf(int position) const {
    return biases_ == nullptr ? 0
                              : biases_[attention_.distanceBias.columns / 2 + position - position_] / attention_.scale;
  }

  // Calls body(the page's first position, whether the lane's is seen, its score) for each of this warp's pages.
  template <class Body>
  __device__ __forceinline__ void forPages(Body body) const {
    const int firstPage = firstKey_ / kPageTokens;
    const int ownPage = firstPage + ((warpIndex() - firstPage) & (kAttentionWarps - 1));
    for (int first = ownPage * kPageTokens; first < endKey_; first += kAttentionWarps * kPageTokens) {
      const int position = first + laneIndex();
      const bool isSeen = position >= firstKey_ && position < endKey_;
      body(first, isSeen, isSeen ? scoreOf(position) + biasOf(position) : 0);
    }
  }

  // The sum of weight * value is that of (weight * scale) * codes, plus that of weight * low in every dimension.
  __device__ __forceinline__ void addValues(int first, float weight, float shrink) const {
    const int firstSlot = max(0, firstKey_ - first);
    const int endSlot = min(kPageTokens, endKey_ - first);
    const bool isPacked = attention_.valueFormat.bits <= 8;
    const CachedHead page = attention_.cached(row_, first, cachedHead_, false);
    float shift = 0;
    if (isPacked) {
      const bool isSeen = laneIndex() >= firstSlot && laneIndex() < endSlot;
      shift = acrossWarp(isSeen ? weight * page.valueAt(laneIndex()).low() : 0, Plus());
      weight = isSeen ? weight * page.valueAt(laneIndex()).scale() : 0;
    }
    for (int i = laneIndex(); i < padded_; i += kWarp) {
      float sum = shift;
      page.withDimension(min(i, attention_.size - 1), [&](auto read) {
#pragma unroll 4
        for (int slot = firstSlot; slot < endSlot; slot++)
          sum = fmaf(__shfl_sync(kAllLanes, weight, slot), read(slot), sum);
      });
      float& total = sumsOf(warpIndex())[i];
      total = fmaf(total, shrink, sum);
    }
  }

  const Attention& attention_;
  Index row_;
  int cachedHead_;
  int padded_;
  int position_;
  int firstKey_;
  int endKey_;
  const float* biases_;
  // Before the scale, as the scores are.
  float sink_;
  float* query_;
  float codeScale_ = 1;
  int codeTotal_ = 0;
};

__global__ void __launch_bounds__(kBlockThreads, 2) attendKernel(Attention attention) {
  const int head = blockIdx.x % attention.heads;
  const int index = blockIdx.x / attention.heads;
  const Index row = attention.keptOnly ? attention.sequences.keptRows[index] : index;
  Query(attention, row, head).attend(rowOf(attention.operands.output, row) + head * attention.size);
}

}  // namespace

void runAttention(Gpu& gpu, const AttentionOp& op, const Sequences& sequences, std::span<const Segment> segments,
                  const AttentionOperands& given) {
  if (fitsTensorCores(op)) return attendOnTensorCores(gpu, op, sequences, segments, given);
  const auto turn = [&](Matrix from, const Matrix& to) {
    if (op.frequencies != nullptr)
      launch(rotaryKernel, blockForEach(to.rows, to.columns), std::exchange(from, to), sequences.angles, op.headSize,
             op.rotaryPairs, to);
    if (op.rotation.scales != nullptr) transformRows(gpu, {from, to, op.rotation, to.columns / op.headSize});
  };
  AttentionOperands operands = given;
  const Index rows = given.queries.rows;
  if (op.frequencies != nullptr || op.rotation.scales != nullptr) {
    operands.queries = gpu.staged.matrix(rows, given.queries.columns);
    turn(given.queries, operands.queries);
    if (!op.isCached) turn(given.keys, given.keys);
  }
  const Attention attention(op, sequences, operands);
  if (!op.isCached) launch(appendKernel, {rows * op.cachedHeads(), 2 * kWarp}, attention);
  Index longest = 0;
  for (const Segment& segment : segments) longest = greater(longest, segment.firstPosition + segment.rows);
  // Warps past the last page would have nothing to do.
  const Index warps = lesser(kAttentionWarps, ceilDiv(longest, kPageTokens));
  launch(
      attendKernel,
      {(op.keptOnly ? sequences.keptCount : rows) * op.heads(), warps * kWarp, Query::sharedBytes(op.headSize, warps)},
      attention);
}

}  // namespace lowbit::cuda
