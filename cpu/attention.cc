// Attention over a paged cache, with the softmax carried across tiles of keys.
// Tiles start at fixed positions, so a query gets the same bits however its sequence was cut into steps.
#include "cpu/attention.h"

#include <algorithm>
#include <cmath>

#include "cpu/kv_pages.h"
#include "lib/core/attention_operand.h"
#include "lib/core/failure.h"

namespace lowbit {
namespace {

constexpr Index kTileKeys = kTilePages * kPageTokens;
constexpr Index kScoreStride = spreadStride(kTileKeys, sizeof(float));
// Queries that go through the keys together. The heads that share a key head count separately.
constexpr Index kTileQueries = 32;

constexpr Index kRowsAhead = 6;
constexpr Quantizer kQueryQuantizer{.grid = {7, 127}};

struct Task {
  const Segment* segment;
  // Queries of one key head are numbered token by token, and within a token head by head.
  Index firstQuery;
  Index queries;
  Index cachedHead;
};

struct Operand : AttentionOperand {
  using AttentionOperand::AttentionOperand;

  void round(const Kernels& kernels, float* values, Index count, float factor = 1) const {
    if (quantizer.grid) kernels.roundValues(values, count, quantizer.grid, factor / quantizer.scale, unit);
  }
};

class Attention {
 public:
  Attention(Backend& backend, const Plan& plan, const AttentionOp& op, const Step& step,
            const AttentionOperands& operands)
      : backend_(backend),
        kernels_(backend.kernels),
        op_(op),
        step_(step),
        operands_(operands),
        layout_(plan.pages),
        sharing_(op.heads() / op.cachedHeads()),
        paddedSize_(roundUp(op.headSize, kPanelRows)),
        queries_(op.quantizers.queries),
        keys_(op.quantizers.keys),
        probabilities_(op.quantizers.probabilities),
        values_(op.quantizers.values) {}

  void run(const RotaryTable& rotary) {
    if (!op_.isCached) appendToCache(rotary);
    std::vector<Task> tasks;
    for (const Segment& segment : step_.segments) {
      const Index queries = segment.rows * sharing_;
      for (Index head = 0; head < op_.cachedHeads(); head++) {
        for (Index first = 0; first < queries; first += kTileQueries) {
          const Task task{&segment, first, lesser(kTileQueries, queries - first), head};
          if (!op_.keptOnly || hasKeptRow(task)) tasks.push_back(task);
        }
      }
    }
    const auto scratch =
        backend_.threadScratch<float>(kTileQueries * (kScoreStride + 3 * paddedSize_) + op_.rotation.scratchFloats());
    backend_.pool.forEach(std::ssize(tasks),
                          [&](Index task, int thread) { attend(tasks[task], rotary, scratch[thread]); });
  }

 private:
  std::uint8_t* keysAt(const Segment& segment, Index position, Index head) const {
    return step_.cache.data + segment.pages[layout_.indexOf(op_.table, position)] * layout_.pageBytes +
           op_.cacheOffset + head * op_.cachedHeadBytes();
  }

  // The keys and the values of the positions [first, end). Each run prefetches what is read after it.
  std::pair<PageRun, PageRun> pagesOf(const Task& task, Index first, Index end, Index endKey) const {
    const Index size = op_.headSize;
    const Index count = ceilDiv(end - first, kPageTokens);
    const Index keyBytes = op_.keyFormat.keyBytes(size);
    PageRun keys{op_.keyFormat, {op_.keyFormat.bits, size, count}, end - first};
    PageRun values{op_.valueFormat, {op_.valueFormat.bits, size, count}, end - first};
    keys.packed.upcomingBytes = op_.valueFormat.valueBytes(size);
    values.packed.upcomingBytes = end < endKey ? keyBytes : 0;
    for (Index page = 0; page < count; page++) {
      keys.packed.pages[page] = keysAt(*task.segment, first + page * kPageTokens, task.cachedHead);
      keys.packed.upcoming[page] = values.packed.pages[page] = keys.packed.pages[page] + keyBytes;
      values.packed.upcoming[page] =
          keysAt(*task.segment, lesser(end + page * kPageTokens, endKey - 1), task.cachedHead);
    }
    return {keys, values};
  }

  void rotate(const RotaryTable& rotary, Index row, float* head, float* scratch) const {
    if (op_.frequencies != nullptr) kernels_.rotate(head, rotary.cosines(row), rotary.sines(row), op_.rotaryPairs);
    if (op_.rotation.scales != nullptr) kernels_.transform(op_.rotation, head, head, op_.headSize, scratch);
  }

  void appendToCache(const RotaryTable& rotary) {
    const Index size = op_.headSize;
    const auto scratch = backend_.threadScratch<float>(paddedSize_ + op_.rotation.scratchFloats());
    // Neighbouring positions share cache lines, so a thread takes whole heads.
    backend_.pool.forEach(std::ssize(step_.segments) * op_.cachedHeads(), [&](Index task, int thread) {
      const Segment& segment = step_.segments[task / op_.cachedHeads()];
      const Index head = task % op_.cachedHeads();
      for (Index token = 0; token < segment.rows; token++) {
        const Index row = segment.firstRow + token;
        const Index position = segment.firstPosition + token;
        // A head is a few lines of each row, too sparse for the hardware to foresee.
        for (Index i = head * size; i < (head + 1) * size && token + kRowsAhead < segment.rows; i += 16) {
          __builtin_prefetch(operands_.keys.row(row + kRowsAhead) + i);
          __builtin_prefetch(operands_.values.row(row + kRowsAhead) + i);
        }
        std::uint8_t* page = keysAt(segment, position, head);
        float* key = operands_.keys.row(row) + head * size;
        rotate(rotary, row, key, scratch[thread]);
        keys_.round(kernels_, key, size);
        cacheKey(kernels_, {op_.keyFormat, key, size, page, position % kPageTokens}, scratch[thread]);

        float* value = operands_.values.row(row) + head * size;
        values_.round(kernels_, value, size);
        page += op_.keyFormat.keyBytes(size);
        cacheValue(kernels_, {op_.valueFormat, value, size, page, position % kPageTokens}, scratch[thread]);
      }
    });
  }

  Index tokenOf(const Task& task, Index query) const { return (task.firstQuery + query) / sharing_; }
  Index positionOf(const Task& task, Index query) const { return task.segment->firstPosition + tokenOf(task, query); }

  bool hasKeptRow(const Task& task) const {
    const auto kept =
        std::lower_bound(step_.keptRows.begin(), step_.keptRows.end(), task.segment->firstRow + tokenOf(task, 0));
    return kept != step_.keptRows.end() && *kept <= task.segment->firstRow + tokenOf(task, task.queries - 1);
  }

  Index headIndex(const Task& task, Index query) const {
    return task.cachedHead * sharing_ + (task.firstQuery + query) % sharing_;
  }

  float* headOf(const Matrix& matrix, const Task& task, Index query) const {
    return matrix.row(task.segment->firstRow + tokenOf(task, query)) + headIndex(task, query) * op_.headSize;
  }

  void attend(const Task& task, const RotaryTable& rotary, float* scratch) const {
    const Segment& segment = *task.segment;
    const Matrix scores{scratch, task.queries, kTileKeys, kScoreStride};
    const Matrix queries{scores.row(kTileQueries), task.queries, op_.headSize, paddedSize_};
    const Matrix sums{queries.row(kTileQueries), task.queries, paddedSize_, paddedSize_};
    float codeScales[2][kTileQueries];
    std::int32_t codeSums[2 * kTileQueries];
    const PreparedRows codes{.codes = reinterpret_cast<std::int8_t*>(sums.row(kTileQueries)),
                             .stride = paddedSize_,
                             .scales = codeScales[0],
                             .totals = codeScales[1],
                             .sums = codeSums,
                             .groups = 1,
                             .groupColumns = paddedSize_};
    const float scale = op_.scale * queries_.scale * keys_.scale;
    SoftmaxState states[kTileQueries];
    Index positions[kTileQueries];
    for (Index query = 0; query < task.queries; query++) {
      std::copy_n(headOf(operands_.queries, task, query), op_.headSize, queries.row(query));
      rotate(rotary, segment.firstRow + tokenOf(task, query), queries.row(query), sums.row(2 * kTileQueries));
      queries_.round(kernels_, queries.row(query), op_.headSize);
      if (op_.keyFormat.isPacked())
        kernels_.prepareRow(queries.row(query), op_.headSize, kQueryQuantizer, codes, query);
      std::fill_n(sums.row(query), paddedSize_, 0.0F);
      states[query] = firstSoftmaxState(op_, headIndex(task, query), scale);
      positions[query] = positionOf(task, query);
    }

    const Index firstKey = greater(0, positionOf(task, 0) + 1 - op_.window) / kPageTokens * kPageTokens;
    const Index ahead = op_.bidirectional ? op_.window : 1;
    const Index endKey = lesser(segment.firstPosition + segment.rows, positions[task.queries - 1] + ahead);
    const Index firstTile = firstKey / kTileKeys * kTileKeys;
    // Leaves the tile's softmax weights in `scores`, and returns its values.
    const auto weigh = [&](Index tile, Index first, Index end) {
      const auto [keys, values] = pagesOf(task, first, end, endKey);
      scoreKeys(kernels_, keys, queries, codes, scores.columnRange(first - tile, end - first));
      for (Index query = 0; query < task.queries; query++) {
        const Index seenFrom = greater(tile, positions[query] + 1 - op_.window) - tile;
        const Index seenTo = lesser(end, positions[query] + ahead) - tile;
        if (op_.distanceBias) {
          float* own = scores.row(query) + first - tile;
          kernels_.combine(1, own, 1 / scale, op_.biasesFrom(headIndex(task, query), first - positions[query]), own,
                           end - first);
        }
        const float shrink = kernels_.softmaxTile(scores.row(query), seenFrom, seenTo, roundUp(end - tile, kPageTokens),
                                                  scale, states[query]);
        if (shrink != 1 && tile > firstKey)
          kernels_.combine(shrink, sums.row(query), 0, nullptr, sums.row(query), paddedSize_);
      }
      return values;
    };

    // Probabilities can be rounded only once their sum is known, which takes a pass of its own.
    const bool twoPasses = static_cast<bool>(probabilities_.quantizer.grid);
    float masses[kTileQueries];
    for (Index tile = firstTile; twoPasses && tile < endKey; tile += kTileKeys) {
      weigh(tile, greater(tile, firstKey), lesser(tile + kTileKeys, endKey));
    }
    for (Index query = 0; query < task.queries; query++) masses[query] = states[query].sum;

    for (Index tile = firstTile; tile < endKey; tile += kTileKeys) {
      const Index first = greater(tile, firstKey);
      const Index end = lesser(tile + kTileKeys, endKey);
      const PageRun values = weigh(tile, first, end);
      for (Index query = 0; twoPasses && query < task.queries; query++) {
        probabilities_.round(kernels_, scores.row(query), end - tile, 1 / masses[query]);
      }
      addValues(kernels_, values, scores.columnRange(first - tile, end - first), sums);
    }
    for (Index query = 0; query < task.queries; query++) {
      const float share = twoPasses ? probabilities_.scale : 1 / states[query].sum;
      kernels_.combine(share * values_.scale, sums.row(query), 0, nullptr, headOf(operands_.output, task, query),
                       op_.headSize);
    }
  }

  Backend& backend_;
  const Kernels& kernels_;
  const AttentionOp& op_;
  const Step& step_;
  const AttentionOperands& operands_;
  const PageLayout& layout_;
  Index sharing_;
  Index paddedSize_;
  Operand queries_;
  Operand keys_;
  Operand probabilities_;
  Operand values_;
};

}  // namespace

void runAttention(Backend& backend, const Plan& plan, const AttentionOp& op, const Step& step,
                  const AttentionOperands& operands, RotaryTable& rotary) {
  for (const Segment& segment : step.segments) require(op.reaches(segment.length), "a bias for every distance");
  rotary.prepare(backend.pool, op, step);
  Attention(backend, plan, op, step, operands).run(rotary);
}

}  // namespace lowbit
