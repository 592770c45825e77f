// Attention over a paged cache, in tiles of keys. Each tile has a softmax of its own, and they are merged in order.
// Tiles start at fixed positions, so a query gets the same bits however its sequence was cut into steps, and whether
// one thread took all its tiles or many shared them.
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

// The softmax of some keys, for each query of a task.
struct Partial {
  SoftmaxState* states;
  // The values, weighted by exp(scale * (score - largest)).
  Matrix sums;
};

// A task's queries, rotated and rounded, and a thread's room to score them.
struct Queries {
  Matrix floats;
  PreparedRows codes;
  Matrix scores;
  Index positions[kTileQueries];
};

struct KeyRange {
  Index first;
  Index end;

  Index tiles() const { return ceilDiv(end, kTileKeys) - first / kTileKeys; }
  Index startOf(Index tile) const { return (first / kTileKeys + tile) * kTileKeys; }
  KeyRange partIn(Index tile) const { return {greater(startOf(tile), first), lesser(startOf(tile + 1), end)}; }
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
        values_(op.quantizers.values),
        scale_(op.scale * queries_.scale * keys_.scale),
        ahead_(op.bidirectional ? op.window : 1) {}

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
    const auto scratch = backend_.threadScratch<float>(queryFloats() + 2 * partialFloats(kTileQueries));
    if (sharesTiles(tasks)) return attendByTiles(tasks, rotary, scratch);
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

  KeyRange keysOf(const Task& task) const {
    return {greater(0, positionOf(task, 0) + 1 - op_.window) / kPageTokens * kPageTokens,
            lesser(task.segment->firstPosition + task.segment->rows, positionOf(task, task.queries - 1) + ahead_)};
  }

  Index queryFloats() const {
    return kTileQueries * (kScoreStride + 2 * paddedSize_ + 4) + op_.rotation.scratchFloats();
  }
  Index partialFloats(Index queries) const { return queries * paddedSize_ + roundUp(2 * queries, 16); }

  Partial partialAt(float* memory, const Task& task) const {
    return {reinterpret_cast<SoftmaxState*>(memory + task.queries * paddedSize_),
            {memory, task.queries, paddedSize_, paddedSize_}};
  }

  Queries prepareQueries(const Task& task, const RotaryTable& rotary, float* scratch) const {
    const Matrix scores{scratch, task.queries, kTileKeys, kScoreStride};
    const Matrix floats{scores.row(kTileQueries), task.queries, op_.headSize, paddedSize_};
    float* ofCodes = floats.row(2 * kTileQueries);
    Queries queries{floats,
                    {.codes = reinterpret_cast<std::int8_t*>(floats.row(kTileQueries)),
                     .stride = paddedSize_,
                     .scales = ofCodes,
                     .totals = ofCodes + kTileQueries,
                     .sums = reinterpret_cast<std::int32_t*>(ofCodes + 2 * kTileQueries),
                     .groups = 1,
                     .groupColumns = paddedSize_},
                    scores};
    for (Index query = 0; query < task.queries; query++) {
      std::copy_n(headOf(operands_.queries, task, query), op_.headSize, floats.row(query));
      rotate(rotary, task.segment->firstRow + tokenOf(task, query), floats.row(query), ofCodes + 4 * kTileQueries);
      queries_.round(kernels_, floats.row(query), op_.headSize);
      if (op_.keyFormat.isPacked())
        kernels_.prepareRow(floats.row(query), op_.headSize, kQueryQuantizer, queries.codes, query);
      queries.positions[query] = positionOf(task, query);
    }
    return queries;
  }

  // Leaves the tile's softmax weights in the scores, and returns its values.
  PageRun weigh(const Task& task, const Queries& queries, Index tile, SoftmaxState* states) const {
    const KeyRange all = keysOf(task);
    const Index start = all.startOf(tile);
    const auto [first, end] = all.partIn(tile);
    const auto [keys, values] = pagesOf(task, first, end, all.end);
    scoreKeys(kernels_, keys, queries.floats, queries.codes, queries.scores.columnRange(first - start, end - first));
    for (Index query = 0; query < task.queries; query++) {
      const Index position = queries.positions[query];
      float* scores = queries.scores.row(query);
      if (op_.distanceBias) {
        float* own = scores + first - start;
        kernels_.combine(1, own, 1 / scale_, op_.biasesFrom(headIndex(task, query), first - position), own,
                         end - first);
      }
      kernels_.softmaxTile(scores, greater(start, position + 1 - op_.window) - start,
                           lesser(end, position + ahead_) - start, roundUp(end - start, kPageTokens), scale_,
                           states[query]);
    }
    return values;
  }

  void addTile(const Task& task, const Queries& queries, Index tile, const PageRun& values, const Matrix& sums) const {
    const auto [first, end] = keysOf(task).partIn(tile);
    addValues(kernels_, values, queries.scores.columnRange(first % kTileKeys, end - first), sums);
  }

  void attendTile(const Task& task, const Queries& queries, Index tile, const Partial& own) const {
    std::fill_n(own.states, task.queries, SoftmaxState{-std::numeric_limits<float>::infinity(), 0});
    std::fill_n(own.sums.data, task.queries * paddedSize_, 0.0F);
    addTile(task, queries, tile, weigh(task, queries, tile, own.states), own.sums);
  }

  Partial startTotal(const Task& task, float* memory) const {
    const Partial total = partialAt(memory, task);
    std::fill_n(total.sums.data, task.queries * paddedSize_, 0.0F);
    for (Index query = 0; query < task.queries; query++)
      total.states[query] = firstSoftmaxState(op_, headIndex(task, query), scale_);
    return total;
  }

  void merge(const Partial& tile, const Partial& total) const {
    for (Index query = 0; query < total.sums.rows; query++) {
      const SoftmaxState own = tile.states[query];
      SoftmaxState& state = total.states[query];
      // The query sees none of these keys.
      if (own.sum == 0) continue;
      const bool isLarger = own.largest > state.largest;
      const float shrink = std::exp(-std::abs(own.largest - state.largest) * scale_);
      const float ofTotal = isLarger ? shrink : 1;
      const float ofTile = isLarger ? 1 : shrink;
      state = {isLarger ? own.largest : state.largest, ofTotal * state.sum + ofTile * own.sum};
      kernels_.combine(ofTotal, total.sums.row(query), ofTile, tile.sums.row(query), total.sums.row(query),
                       paddedSize_);
    }
  }

  void writeOutput(const Task& task, const Partial& total) const {
    for (Index query = 0; query < task.queries; query++) {
      const float share = roundsProbabilities() ? probabilities_.scale : 1 / total.states[query].sum;
      kernels_.combine(share * values_.scale, total.sums.row(query), 0, nullptr, headOf(operands_.output, task, query),
                       op_.headSize);
    }
  }

  bool roundsProbabilities() const { return static_cast<bool>(probabilities_.quantizer.grid); }

  // Probabilities can be rounded only once their sum is known, which takes a pass of its own.
  void attendInTwoPasses(const Task& task, const Queries& queries, const Partial& total) const {
    const KeyRange all = keysOf(task);
    for (Index tile = 0; tile < all.tiles(); tile++) weigh(task, queries, tile, total.states);
    for (Index tile = 0; tile < all.tiles(); tile++) {
      SoftmaxState states[kTileQueries];
      std::copy_n(total.states, task.queries, states);
      const PageRun values = weigh(task, queries, tile, states);
      for (Index query = 0; query < task.queries; query++) {
        probabilities_.round(kernels_, queries.scores.row(query), all.partIn(tile).end - all.startOf(tile),
                             1 / total.states[query].sum);
      }
      addTile(task, queries, tile, values, total.sums);
    }
  }

  void attend(const Task& task, const RotaryTable& rotary, float* scratch) const {
    const Queries queries = prepareQueries(task, rotary, scratch);
    const Partial total = startTotal(task, scratch + queryFloats());
    const Partial own = partialAt(scratch + queryFloats() + partialFloats(kTileQueries), task);
    if (roundsProbabilities()) attendInTwoPasses(task, queries, total);
    for (Index tile = 0; !roundsProbabilities() && tile < keysOf(task).tiles(); tile++) {
      attendTile(task, queries, tile, own);
      merge(own, total);
    }
    writeOutput(task, total);
  }

  // Whether whole tasks would leave threads idle, and the tiles' own sums take little memory.
  bool sharesTiles(const std::vector<Task>& tasks) const {
    constexpr Index kMostFloats = Index{16} << 20;
    const Index count = std::ssize(tasks);
    const Index threads = backend_.pool.threads();
    if (roundsProbabilities() || count >= 4 * threads || 8 * count >= 7 * roundUp(count, threads)) return false;
    Index tiles = 0;
    for (const Task& task : tasks) tiles += keysOf(task).tiles();
    return tiles > count && tiles * largestPartial(tasks) <= kMostFloats;
  }

  Index largestPartial(const std::vector<Task>& tasks) const {
    return partialFloats(std::ranges::max(tasks, {}, &Task::queries).queries);
  }

  void attendByTiles(const std::vector<Task>& tasks, const RotaryTable& rotary,
                     Backend::PerThread<float> scratch) const {
    std::vector<Index> firstTiles{0};
    for (const Task& task : tasks) firstTiles.push_back(firstTiles.back() + keysOf(task).tiles());
    const Index floats = largestPartial(tasks);
    auto* partials = backend_.operands.reserve<float>(firstTiles.back() * floats);
    // The thread that ends a task's last tile merges them, which spares a barrier.
    std::vector<std::atomic<Index>> ended(tasks.size());
    backend_.pool.forEach(firstTiles.back(), [&](Index place, int thread) {
      const Index index = std::ranges::upper_bound(firstTiles, place) - firstTiles.begin() - 1;
      const Task& task = tasks[index];
      attendTile(task, prepareQueries(task, rotary, scratch[thread]), place - firstTiles[index],
                 partialAt(partials + place * floats, task));
      if (++ended[index] < keysOf(task).tiles()) return;
      const Partial total = startTotal(task, scratch[thread] + queryFloats());
      for (Index own = firstTiles[index]; own < firstTiles[index + 1]; own++)
        merge(partialAt(partials + own * floats, task), total);
      writeOutput(task, total);
    });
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
  float scale_;
  // How many positions a query sees from its own on.
  Index ahead_;
};

}  // namespace

void runAttention(Backend& backend, const Plan& plan, const AttentionOp& op, const Step& step,
                  const AttentionOperands& operands, RotaryTable& rotary) {
  for (const Segment& segment : step.segments) require(op.reaches(segment.length), "a bias for every distance");
  rotary.prepare(backend.pool, op, step);
  Attention(backend, plan, op, step, operands).run(rotary);
}

}  // namespace lowbit
