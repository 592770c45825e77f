#include "cpu/linear.h"

#include <algorithm>
#include <numeric>

#include "cpu/coarse_product.h"
#include "cpu/digit_product.h"
#include "cpu/input_rows.h"
#include "lib/core/slots.h"

namespace lowbit {
namespace {

Index stripCount(const LinearOp& op) {
  Index strips = 0;
  for (const Projection& projection : op.projections) strips += ceilDiv(projection.weights.rows, kStripRows);
  return strips;
}

// The projection and the first row of a strip. Strips are numbered through all the projections.
std::pair<std::size_t, Index> findStrip(const LinearOp& op, Index strip) {
  Index row = strip * kStripRows;
  std::size_t projection = 0;
  for (; row >= op.projections[projection].weights.rows; projection++) {
    row -= roundUp(op.projections[projection].weights.rows, kStripRows);
  }
  return {projection, row};
}

// With few tokens a pass takes as long as reading the weights, so the gaps between products should read too.
void prefetchShares(ThreadPool& pool, const LinearOp& op) {
  constexpr Index kWithinCache = Index{512} << 10;
  const Index strips = stripCount(op);
  for (int thread = 1; thread < pool.threads() && pool.firstTask(strips, thread) < strips; thread++) {
    const auto [projection, row] = findStrip(op, pool.firstTask(strips, thread));
    const Weights& weights = op.projections[projection].weights;
    const Index shareBytes = ceilDiv(strips, pool.threads()) * (kStripRows / kPanelRows) * weights.panelBytes();
    pool.prefetchWhenIdle(thread, weights.codesOf(row), lesser(shareBytes, kWithinCache));
  }
}

// Calls body(projection, first row, first token, end token, thread) for all projections in one round.
template <class Body>
void forStrips(Backend& backend, const LinearOp& op, const LinearOp* next, Index tokens, const Body& body) {
  const Index strips = stripCount(op);
  // Tokens are split too where strips alone would leave threads idle: throughout, or for over 5% in the last round.
  const Index threads = backend.pool.threads();
  Index wanted = ceilDiv(4 * threads, strips);
  while (20 * roundUp(strips * wanted, threads) > 21 * strips * wanted) wanted++;
  const Index tileTokens = greater(96, ceilDiv(tokens, wanted));
  const Index tiles = ceilDiv(tokens, tileTokens);
  if (next != nullptr && tokens <= 8) prefetchShares(backend.pool, *next);
  backend.pool.forEach(strips * tiles, [&](Index task, int thread) {
    const auto [projection, row] = findStrip(op, task / tiles);
    const Index firstToken = task % tiles * tileTokens;
    body(projection, row, firstToken, lesser(tokens, firstToken + tileTokens), thread);
  });
}

// Weights of 16 bits widen in registers for a few tokens, and in the cache for more. Each way gives FP32's bits.
void multiplyFloatPanel(const Kernels& kernels, const Projection& projection, Index row, const Matrix& input,
                        const Matrix& output, float* scratch) {
  const FloatType type = projection.weights.format.floatType;
  const std::uint8_t* panel = projection.weights.codesOf(row);
  const auto multiply = [&]<class Element>(void (*product)(const PanelProduct<Element>&)) {
    product({input.data, input.stride, 1, reinterpret_cast<const Element*>(panel), input.columns, output,
             projection.accumulate});
  };
  if (type == FloatType::kSingle) {
    multiply(kernels.floatProduct);
  } else if (input.rows <= 4 * kernels.floatTileRows) {
    type == FloatType::kHalf ? multiply(kernels.halfProduct) : multiply(kernels.bfloatProduct);
  } else {
    for (Index first = 0; first < input.columns; first += kExpandedColumns) {
      const Index depth = lesser(kExpandedColumns, input.columns - first);
      kernels.widenFloats(type, panel + first * kPanelRows * 2, scratch, depth * kPanelRows);
      kernels.floatProduct(
          {input.data + first, input.stride, 1, scratch, depth, output, projection.accumulate || first > 0});
    }
  }
  if (projection.bias == nullptr) return;
  for (Index token = 0; token < output.rows; token++) {
    kernels.combine(1, output.row(token), 1, projection.bias + row, output.row(token), output.columns);
  }
}

Index packedScratchBytes(const LinearOp& op, Index tokens) {
  if (multipliesDigits(op)) {
    Index outputs = 0;
    for (const Projection& projection : op.projections) outputs = greater(outputs, projection.weights.rows);
    return digitScratchBytes(tokens, outputs);
  }
  if (!op.integerInput) return floatScratchBytes(tokens);
  const Weights& weights = op.projections.front().weights;
  return weights.format.hasBlocks() ? blockScratchBytes(tokens) : integerScratchBytes(weights.columns);
}

// With few tokens a task is a strip, and a thread starts on its own share of them.
void placeStrips(ThreadPool& pool, const LinearOp& op) {
  const Index strips = stripCount(op);
  for (int thread = 0; thread < pool.threads(); thread++) {
    for (Index strip = pool.firstTask(strips, thread); strip < pool.firstTask(strips, thread + 1); strip++) {
      const auto [projection, row] = findStrip(op, strip);
      const Weights& weights = op.projections[projection].weights;
      moveTo(pool.nodeOf(thread), {weights.codesOf(row), weights.codesOf(row + kStripRows) - weights.codesOf(row)});
      moveTo(pool.nodeOf(thread), {weights.groupsOf(row), weights.groupsOf(row + kStripRows) - weights.groupsOf(row)});
    }
  }
}

}  // namespace

// NOLINTNEXTLINE(misc-no-recursion): an expert holds no experts
void placeWeights(ThreadPool& pool, const Plan& plan) {
  if (!pool.spansNodes()) return;
  for (const Operation& operation : plan.operations) {
    if (const auto* linear = std::get_if<LinearOp>(&operation)) placeStrips(pool, *linear);
    if (const auto* mixture = std::get_if<ExpertsOp>(&operation)) {
      for (const Plan& expert : mixture->experts) placeWeights(pool, expert);
    }
  }
}

bool runLinearCoarsely(Backend& backend, const LinearOp& op, const Matrix& input, const std::vector<Matrix>& outputs) {
  const Weights& first = op.projections.front().weights;
  if (first.format != kFormats[0] || !gainsByCoarseness(backend, input.rows, input.columns, first.rows)) return false;
  for (std::size_t index = 0; index < outputs.size(); index++) {
    const auto& [weights, bias, accumulate, value] = op.projections[index];
    const Matrix& output = outputs[index];
    const Matrix panel{reinterpret_cast<float*>(weights.data), weights.columns, kPanelRows, kPanelRows};
    multiplyCoarsely(backend, {.left = input, .right = panel, .output = output, .accumulate = accumulate},
                     weights.columns * kPanelRows);
    if (bias == nullptr) continue;
    backend.pool.forRows(output.rows, output.columns, [&, own = bias](Index row, int /*thread*/) {
      backend.kernels.combine(1, output.row(row), 1, own, output.row(row), output.columns);
    });
  }
  return true;
}

void expandRows(const Kernels& kernels, const Weights& table, Index first, const Matrix& rows) {
  const Index lane = first % kPanelRows;
  alignas(64) float panel[kChunkColumns * kPanelRows];
  for (Index column = 0; column < table.columns; column += kChunkColumns) {
    const Index count = lesser(kChunkColumns, table.columns - column);
    if (!table.format.isPacked()) {
      kernels.widenFloats(table.format.floatType, table.codesOf(first - lane) + column * kPanelRows * table.laneBytes(),
                          panel, count * kPanelRows);
    } else {
      kernels.expandPanel(table, first - lane, column / kChunkColumns, column / kChunkColumns + 1, panel);
    }
    for (Index row = 0; row < rows.rows; row++) {
      const float scale = table.format.isPacked() ? table.rowScales()[first + row] : 1;
      const float zero = table.shifted ? table.rowZeros()[first + row] : 0;
      for (Index i = 0; i < count; i++) rows.row(row)[column + i] = (panel[i * kPanelRows + lane + row] - zero) * scale;
    }
  }
}

void runLinear(Backend& backend, const LinearOp& op, const Matrix& input, const std::vector<Matrix>& outputs,
               const LinearOp* next) {
  const Format& format = op.projections.front().weights.format;
  if (!format.isPacked()) {
    const auto widened = backend.threadScratch<float>(kExpandedColumns * kPanelRows);
    forStrips(backend, op, next, input.rows,
              [&](std::size_t index, Index firstRow, Index firstToken, Index endToken, int thread) {
                const Matrix output = outputs[index].rowRange(firstToken, endToken - firstToken);
                for (Index row = firstRow; row < lesser(firstRow + kStripRows, output.columns); row += kPanelRows) {
                  multiplyFloatPanel(
                      backend.kernels, op.projections[index], row, input.rowRange(firstToken, output.rows),
                      output.columnRange(row, lesser(kPanelRows, output.columns - row)), widened[thread]);
                }
              });
    return;
  }
  const PreparedRows rows = prepareInput(backend, op, input);
  const auto multiply = op.integerInput ? backend.kernels.integerProduct : backend.kernels.expandedProduct;
  const bool inDigits = multipliesDigits(op);
  const auto scratch = backend.threadScratch<std::uint8_t>(packedScratchBytes(op, outputs.front().rows));
  forStrips(backend, op, next, outputs.front().rows,
            [&](std::size_t index, Index row, Index firstToken, Index endToken, int thread) {
              const auto& [weights, bias, accumulate, value] = op.projections[index];
              const PackedProduct product{&weights,       row,  &rows,      firstToken,     endToken,
                                          outputs[index], bias, accumulate, scratch[thread]};
              inDigits ? multiplyDigits(backend.kernels, product) : multiply(product);
            });
}

void runEmbed(Backend& backend, const EmbedOp& op, const std::vector<std::int32_t>& indices, const Matrix& output) {
  checkIndices(op, indices, output.rows);
  // Positions and common tokens repeat. In the order of their indices, rows can share an expansion.
  std::vector<Index> rows(output.rows);
  std::iota(rows.begin(), rows.end(), 0);
  std::sort(rows.begin(), rows.end(), [&](Index a, Index b) { return indices[a] < indices[b]; });
  const auto scratch = backend.threadScratch<float>(output.columns + op.inverse.scratchFloats());
  backend.pool.forRanges(output.rows, 32, [&](Index first, Index end, int thread) {
    float* values = scratch[thread];
    for (Index place = first; place < end; place++) {
      const Index row = rows[place];
      if (place == first || indices[row] != indices[rows[place - 1]]) {
        expandRows(backend.kernels, op.table, indices[row], {values, 1, output.columns, output.columns});
        if (op.inverse.scales != nullptr)
          backend.kernels.transformInReverse(op.inverse, values, output.columns, values + output.columns);
      }
      backend.kernels.combine(1, values, 1, op.accumulate ? output.row(row) : nullptr, output.row(row), output.columns);
    }
  });
}

}  // namespace lowbit
