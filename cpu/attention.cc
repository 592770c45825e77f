// Attention over a paged cache, with the softmax carried across tiles of keys.
// Tiles start at fixed positions, so a query gets the same bits however its sequence was cut into steps.
#include "cpu/attention.h"

#include <algorithm>
#include <cmath>
#include <limits>

namespace lowbit {
namespace {

constexpr Index kTileKeys = Index{8} * kPageTokens;
constexpr Index kScoreStride = spreadStride(kTileKeys, sizeof(float));
// Queries that go through the keys together. The heads that share a key head count separately.
constexpr Index kTileQueries = 32;

constexpr Index kRowsAhead = 6;

struct Task {
  const Segment* segment;
  // Queries of one key head are numbered token by token, and within a token head by head.
  Index firstQuery;
  Index queries;
  Index cachedHead;
};

// A rounded operand is held as its levels times a power of two, which keeps them exact in a float16 cache.
struct Operand {
  explicit Operand(const Quantizer& given)
      : quantizer(given),
        unit(given.grid ? std::ldexp(1.0F, 15 - std::ilogb(given.grid.largest)) : 1),
        scale(given.grid ? given.scale / unit : 1) {}

  void round(const Kernels& kernels, float* values, Index count, float factor = 1) const {
    if (quantizer.grid) kernels.roundValues(values, count, quantizer.grid, factor / quantizer.scale, unit);
  }

  Quantizer quantizer;
  float unit;
  // From what is held to what it stands for.
  float scale;
};

template <class Element>
class Attention {
 public:
  Attention(Backend& backend, const Plan& plan, const AttentionOp& op, const Step& step,
            const AttentionOperands& operands)
      : backend_(backend),
        kernels_(backend.kernels),
        op_(op),
        step_(step),
        operands_(operands),
        pageElements_(plan.pageElements),
        sharing_(op.heads() / op.cachedHeads()),
        paddedSize_(roundUp(op.headSize, kPanelRows)),
        queries_(op.quantizers.queries),
        keys_(op.quantizers.keys),
        probabilities_(op.quantizers.probabilities),
        values_(op.quantizers.values) {}

  void run(const RotaryTable& rotary) {
    appendToCache(rotary);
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
    const auto scratch = backend_.threadScratch<float>(kTileQueries * (kScoreStride + 2 * paddedSize_));
    backend_.pool.forEach(std::ssize(tasks),
                          [&](Index task, int thread) { attend(tasks[task], rotary, scratch[thread]); });
  }

 private:
  static constexpr bool kHalf = std::is_same_v<Element, Half>;

  Element* keysAt(const Segment& segment, Index position, Index head) const {
    return reinterpret_cast<Element*>(step_.cache.data) + segment.pages[position / kPageTokens] * pageElements_ +
           op_.cacheOffset + head * cachedHeadElements(op_.headSize);
  }

  Element* valuesAt(const Segment& segment, Index position, Index head) const {
    return keysAt(segment, position, head) + op_.headSize * kPageTokens;
  }

  void multiply(const PanelProduct<Element>& product) const {
    if constexpr (kHalf) {
      kernels_.halfProduct(product);
    } else {
      kernels_.floatProduct(product);
    }
  }

  const Element* encode(const float* values, Element* buffer) const {
    if constexpr (kHalf) {
      kernels_.storeHalves(values, buffer, op_.headSize);
      return buffer;
    } else {
      return values;
    }
  }

  void rotate(const RotaryTable& rotary, Index row, float* head) const {
    if (op_.frequencies != nullptr) kernels_.rotate(head, rotary.cosines(row), rotary.sines(row), op_.headSize / 2);
  }

  void appendToCache(const RotaryTable& rotary) {
    const Index size = op_.headSize;
    const auto scratch = backend_.threadScratch<Element>(paddedSize_);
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
        float* key = operands_.keys.row(row) + head * size;
        rotate(rotary, row, key);
        keys_.round(kernels_, key, size);
        const Element* from = encode(key, scratch[thread]);
        Element* keys = keysAt(segment, position, head) + position % kPageTokens;
        for (Index i = 0; i < size; i++) keys[i * kPageTokens] = from[i];

        float* value = operands_.values.row(row) + head * size;
        values_.round(kernels_, value, size);
        from = encode(value, scratch[thread]);
        Element* values = valuesAt(segment, position, head) + position % kPageTokens * kPanelRows;
        for (Index i = 0; i < size; i += kPanelRows) {
          std::copy_n(from + i, lesser(kPanelRows, size - i), values + i * kPageTokens);
        }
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

  float* headOf(const Matrix& matrix, const Task& task, Index query) const {
    const Index head = task.cachedHead * sharing_ + (task.firstQuery + query) % sharing_;
    return matrix.row(task.segment->firstRow + tokenOf(task, query)) + head * op_.headSize;
  }

  void attend(const Task& task, const RotaryTable& rotary, float* scratch) const {
    const Segment& segment = *task.segment;
    const Matrix scores{scratch, task.queries, kTileKeys, kScoreStride};
    const Matrix queries{scores.row(kTileQueries), task.queries, op_.headSize, paddedSize_};
    const Matrix sums{queries.row(kTileQueries), task.queries, paddedSize_, paddedSize_};
    SoftmaxState states[kTileQueries];
    Index positions[kTileQueries];
    for (Index query = 0; query < task.queries; query++) {
      std::copy_n(headOf(operands_.queries, task, query), op_.headSize, queries.row(query));
      rotate(rotary, segment.firstRow + tokenOf(task, query), queries.row(query));
      queries_.round(kernels_, queries.row(query), op_.headSize);
      std::fill_n(sums.row(query), paddedSize_, 0.0F);
      states[query] = {-std::numeric_limits<float>::infinity(), 0};
      positions[query] = positionOf(task, query);
    }

    const Index firstKey = greater(0, positionOf(task, 0) + 1 - op_.window) / kPageTokens * kPageTokens;
    const Index endKey = op_.bidirectional ? segment.firstPosition + segment.rows : positions[task.queries - 1] + 1;
    const Index firstTile = firstKey / kTileKeys * kTileKeys;
    const float scale = op_.scale * queries_.scale * keys_.scale;
    // Leaves the tile's softmax weights in `scores`.
    const auto weigh = [&](Index tile, Index first, Index end) {
      for (Index page = first; page < end; page += kPageTokens) {
        multiply({queries.data, queries.stride, 1, keysAt(segment, page, task.cachedHead), op_.headSize,
                  scores.columnRange(page - tile, kPageTokens), false});
      }
      for (Index query = 0; query < task.queries; query++) {
        const Index seenFrom = greater(tile, positions[query] + 1 - op_.window) - tile;
        const Index seenTo = (op_.bidirectional ? end : lesser(end, positions[query] + 1)) - tile;
        const float shrink =
            kernels_.softmaxTile(scores.row(query), seenFrom, seenTo, end - tile, scale, states[query]);
        if (shrink != 1 && tile > firstKey)
          kernels_.combine(shrink, sums.row(query), 0, nullptr, sums.row(query), paddedSize_);
      }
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
      weigh(tile, first, end);
      for (Index query = 0; twoPasses && query < task.queries; query++) {
        probabilities_.round(kernels_, scores.row(query), end - tile, 1 / masses[query]);
      }
      for (Index page = first; page < end; page += kPageTokens) {
        const Element* values = valuesAt(segment, page, task.cachedHead);
        for (Index i = 0; i < paddedSize_; i += kPanelRows) {
          multiply({scores.data + (page - tile), scores.stride, 1, values + i * kPageTokens,
                    lesser(kPageTokens, end - page), sums.columnRange(i, kPanelRows), true});
        }
      }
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
  Index pageElements_;
  Index sharing_;
  Index paddedSize_;
  Operand queries_;
  Operand keys_;
  Operand probabilities_;
  Operand values_;
};

}  // namespace

void RotaryTable::prepare(Backend& backend, const AttentionOp& op, const Step& step) {
  if (op.frequencies == nullptr ||
      (op.frequencies == frequencies_ && op.rotaryScale == scale_ && op.headSize / 2 == pairs_))
    return;
  frequencies_ = op.frequencies;
  scale_ = op.rotaryScale;
  pairs_ = op.headSize / 2;
  values_.resize(step.rows * 2 * pairs_);
  backend.pool.forRows(step.rows, pairs_ * 16, [&](Index row, int /*thread*/) {
    float* values = values_.data() + row * 2 * pairs_;
    for (Index pair = 0; pair < pairs_; pair++) {
      // The angle is rounded to a float, as it was when the models were trained.
      const float angle = static_cast<float>(step.positions[row]) * frequencies_[pair];
      values[pair] = std::cos(angle) * scale_;
      values[pairs_ + pair] = std::sin(angle) * scale_;
    }
  });
}

void runAttention(Backend& backend, const Plan& plan, const AttentionOp& op, const Step& step,
                  const AttentionOperands& operands, RotaryTable& rotary) {
  rotary.prepare(backend, op, step);
  if (plan.halfCache) {
    Attention<Half>(backend, plan, op, step, operands).run(rotary);
  } else {
    Attention<float>(backend, plan, op, step, operands).run(rotary);
  }
}

}  // namespace lowbit
