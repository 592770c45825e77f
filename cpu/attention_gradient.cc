// With P = softmax(scale * Q K') and O = P V, a tile of queries gives
//
//   dV += P' dO        dS = scale * P * (dO V' - rowsum(P * dO V'))        dQ = dS K        dK += dS' Q
//
// P is computed again for each tile, so memory grows with the window and not with its square.
#include <algorithm>
#include <cmath>
#include <utility>

#include "cpu/gradients.h"

namespace lowbit {
namespace {

constexpr Index kGradientQueries = 64;

// The right operand of a product, in panels of 32 of its columns.
struct Panels {
  float* data;
  Index depth;

  float* at(Index row, Index column) const {
    return data + (column / kPanelRows * depth + row) * kPanelRows + column % kPanelRows;
  }

  void fill(const Matrix& values) const {
    for (Index row = 0; row < values.rows; row++) {
      for (Index i = 0; i < values.columns; i += kPanelRows)
        std::copy_n(values.row(row) + i, lesser(kPanelRows, values.columns - i), at(row, i));
    }
  }

  void fillTransposed(const Matrix& values) const {
    for (Index row = 0; row < values.rows; row++) {
      for (Index i = 0; i < values.columns; i++) *at(i, row) = values.row(row)[i];
    }
  }
};

// One key-value head of one window.
class HeadGradient {
 public:
  static Index scratchFloats(Index length, Index headSize) {
    const Index size = roundUp(headSize, kPanelRows);
    return (3 * size + 2 * kGradientQueries) * strideOf(length) + 3 * kGradientQueries * size;
  }

  HeadGradient(const Kernels& kernels, const AttentionGradient& problem, Index firstRow, Index length, Index head,
               float* scratch)
      : kernels_(kernels),
        problem_(problem),
        size_(problem.op.headSize),
        firstRow_(firstRow),
        length_(length),
        head_(head) {
    const Index padded = roundUp(size_, kPanelRows);
    const Index stride = strideOf(length);
    const auto take = [&](Index floats) { return std::exchange(scratch, scratch + floats); };
    keysByDimension_ = {take(padded * stride), size_};
    valuesByDimension_ = {take(padded * stride), size_};
    keys_ = {take(padded * stride), length};
    weights_ = {take(kGradientQueries * stride), kGradientQueries, length, stride};
    slopes_ = {take(kGradientQueries * stride), kGradientQueries, length, stride};
    queries_ = {take(kGradientQueries * padded), kGradientQueries, size_, padded};
    queryPanels_ = {take(kGradientQueries * padded), kGradientQueries};
    outputPanels_ = {take(kGradientQueries * padded), kGradientQueries};
  }

  void run(const RotaryTable& forward, const RotaryTable& backward) const {
    const Matrix keys = headOf(problem_.operands.keys, head_);
    keysByDimension_.fillTransposed(keys);
    keys_.fill(keys);
    valuesByDimension_.fillTransposed(headOf(problem_.operands.values, head_));
    for (const Matrix& sums : {headOf(problem_.gradients.keys, head_), headOf(problem_.gradients.values, head_)}) {
      for (Index row = 0; row < length_; row++) std::fill_n(sums.row(row), size_, 0.0F);
    }
    const Index sharing = problem_.operands.queries.columns / problem_.operands.keys.columns;
    for (Index head = head_ * sharing; head < (head_ + 1) * sharing; head++) {
      for (Index first = 0; first < length_; first += kGradientQueries)
        runTile(forward, head, first, lesser(kGradientQueries, length_ - first));
      turn(backward, headOf(problem_.gradients.queries, head), 0);
    }
    turn(backward, headOf(problem_.gradients.keys, head_), 0);
  }

 private:
  static Index strideOf(Index length) { return spreadStride(roundUp(length, kPanelRows), sizeof(float)); }

  Matrix headOf(const Matrix& all, Index head) const {
    return all.rowRange(firstRow_, length_).columnRange(head * size_, size_);
  }

  void turn(const RotaryTable& rotary, const Matrix& heads, Index firstPosition) const {
    for (Index row = 0; row < heads.rows && problem_.op.frequencies != nullptr; row++) {
      const Index own = firstRow_ + firstPosition + row;
      kernels_.rotate(heads.row(row), rotary.cosines(own), rotary.sines(own), problem_.op.rotaryPairs);
    }
  }

  // output = left * the part of `right` from that row and column. A transposed product is added to the output.
  void multiply(const Matrix& left, bool transposed, const Panels& right, Index row, Index column,
                const Matrix& output) const {
    for (Index i = 0; i < output.columns; i += kPanelRows) {
      kernels_.floatProduct({left.data, transposed ? 1 : left.stride, transposed ? left.stride : 1,
                             right.at(row, column + i), transposed ? left.rows : left.columns,
                             output.columnRange(i, lesser(kPanelRows, output.columns - i)), transposed});
    }
  }

  void runTile(const RotaryTable& rotary, Index head, Index first, Index count) const {
    const AttentionOp& op = problem_.op;
    const Matrix queries = queries_.rowRange(0, count);
    const Matrix given = headOf(problem_.gradients.output, head).rowRange(first, count);
    for (Index row = 0; row < count; row++)
      std::copy_n(headOf(problem_.operands.queries, head).row(first + row), size_, queries.row(row));
    turn(rotary, queries, first);
    queryPanels_.fill(queries);
    outputPanels_.fill(given);

    const Index ahead = op.bidirectional ? op.window : 1;
    const Index firstKey = greater(0, first + 1 - op.window) / kPanelRows * kPanelRows;
    const Index keys = lesser(length_, first + count - 1 + ahead) - firstKey;
    const Matrix weights = weights_.rowRange(0, count).columnRange(0, keys);
    const Matrix slopes = slopes_.rowRange(0, count).columnRange(0, keys);
    multiply(queries, false, keysByDimension_, 0, firstKey, weights);
    multiply(given, false, valuesByDimension_, 0, firstKey, slopes);
    for (Index row = 0; row < count; row++) {
      float* weight = weights.row(row);
      float* slope = slopes.row(row);
      SoftmaxState state = firstSoftmaxState(op, head, op.scale);
      const Index own = first + row - firstKey;
      if (op.distanceBias) kernels_.combine(1, weight, 1 / op.scale, op.biasesFrom(head, -own), weight, keys);
      kernels_.softmaxTile(weight, greater(0, own + 1 - op.window), lesser(keys, own + ahead), keys, op.scale, state);
      kernels_.combine(1 / state.sum, weight, 0, nullptr, weight, keys);
      const float mean = kernels_.dot(weight, slope, keys);
      const float scale = op.scale;
      if (op.sinks != nullptr)
        problem_.ofSinks.row(firstRow_ + first + row)[head] =
            -mean * std::exp(op.sinks[head] - scale * state.largest) / state.sum;
      for (Index key = 0; key < keys; key++) slope[key] = scale * weight[key] * (slope[key] - mean);
    }
    multiply(slopes, false, keys_, firstKey, 0, headOf(problem_.gradients.queries, head).rowRange(first, count));
    multiply(slopes, true, queryPanels_, 0, 0, headOf(problem_.gradients.keys, head_).rowRange(firstKey, keys));
    multiply(weights, true, outputPanels_, 0, 0, headOf(problem_.gradients.values, head_).rowRange(firstKey, keys));
  }

  const Kernels& kernels_;
  const AttentionGradient& problem_;
  Index size_;
  Index firstRow_;
  Index length_;
  Index head_;
  Panels keysByDimension_{};
  Panels valuesByDimension_{};
  Panels keys_{};
  Matrix weights_;
  Matrix slopes_;
  Matrix queries_;
  Panels queryPanels_{};
  Panels outputPanels_{};
};

}  // namespace

void attentionGradient(Backend& backend, const AttentionGradient& problem) {
  Step step{.rows = problem.operands.queries.rows};
  for (const std::int32_t length : problem.lengths) {
    step.segments.push_back({.firstRow = std::ssize(step.positions), .rows = length, .length = length});
    for (std::int32_t position = 0; position < length; position++) step.positions.push_back(position);
  }
  RotaryTable forward;
  forward.prepare(backend.pool, problem.op, step);
  // The transpose of a turn is the turn to the opposite position.
  for (std::int32_t& position : step.positions) position = -position;
  RotaryTable backward;
  backward.prepare(backend.pool, problem.op, step);

  const Index heads = problem.operands.keys.columns / problem.op.headSize;
  const Index longest = *std::max_element(problem.lengths.begin(), problem.lengths.end());
  const auto scratch = backend.threadScratch<float>(HeadGradient::scratchFloats(longest, problem.op.headSize));
  backend.pool.forEach(std::ssize(step.segments) * heads, [&](Index task, int thread) {
    const Segment& window = step.segments[task / heads];
    HeadGradient(backend.kernels, problem, window.firstRow, window.rows, task % heads, scratch[thread])
        .run(forward, backward);
  });
}

}  // namespace lowbit
