#include "cpu/linear.h"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <numeric>

#include "cpu/coarse_product.h"
#include "cpu/pyramids.h"
#include "lib/core/slots.h"

namespace lowbit {
namespace {

PreparedRows prepareInput(Backend& backend, const LinearOp& op, const Matrix& input) {
  const Weights& weights = op.projections.front().weights;
  const Index elementBytes = op.integerInput ? 1 : sizeof(float);
  // Only float scales, and the zero points of AVX2, need a sum for each group.
  const bool grouped = weights.format.groupData != GroupData::kMultiplierAndZero || backend.kernels.needsGroupSums;
  const bool measured = op.integerInput && weights.format.hasTrellis() && backend.kernels.wrapping != nullptr;
  PreparedRows rows{.stride = spreadStride(roundUp(input.columns, kChunkColumns), elementBytes),
                    .groups = grouped ? weights.groups() : 1,
                    .groupColumns = grouped ? weights.groupColumns() : weights.chunks() * kChunkColumns,
                    .chunks = measured ? weights.chunks() : 0};
  const Index bytes = input.rows * rows.stride * elementBytes;
  auto* memory = backend.operands.reserve<std::int8_t>(
      bytes + input.rows * ((rows.groups + 3 + rows.chunks) * 4 + rows.loudnessBytes()));
  rows.codes = op.integerInput ? memory : nullptr;
  rows.floats = op.integerInput ? nullptr : reinterpret_cast<float*>(memory);
  rows.scales = reinterpret_cast<float*>(memory + bytes);
  rows.totals = rows.scales + input.rows;
  rows.sums = reinterpret_cast<std::int32_t*>(rows.totals + input.rows);
  rows.chunkStarts = reinterpret_cast<std::uint32_t*>(rows.sums + input.rows * (rows.groups + 1));
  rows.loudness = reinterpret_cast<std::uint8_t*>(rows.chunkStarts + input.rows * rows.chunks);
  const auto scratch =
      backend.threadScratch<float>(input.columns * (op.pyramids.size > 0 ? 4 : 1) + op.transform.scratchFloats());
  backend.pool.forRows(input.rows, input.columns, [&](Index row, int thread) {
    const float* values = input.row(row);
    if (op.transform.scales != nullptr) {
      backend.kernels.transform(op.transform, values, scratch[thread], input.columns, scratch[thread] + input.columns);
      values = scratch[thread];
    }
    if (op.pyramids.size > 0) {
      std::memmove(scratch[thread], values, input.columns * sizeof(float));
      roundRowToPyramids(backend.kernels, op.pyramids, scratch[thread], input.columns, scratch[thread] + input.columns);
      values = scratch[thread];
    }
    Quantizer quantizer = op.quantizer;
    if (quantizer.groupSize > 0) {
      quantizer = roundInGroups(backend.kernels, quantizer, values, scratch[thread], input.columns);
      values = scratch[thread];
    }
    backend.kernels.prepareRow(values, input.columns, quantizer, rows, row);
    if (measured) backend.kernels.wrapping->measureLoudness(rows, row);
  });
  return rows;
}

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

void multiplyFloatPanel(const Kernels& kernels, const Projection& projection, Index row, const Matrix& input,
                        const Matrix& output) {
  const auto* panel = reinterpret_cast<const float*>(projection.weights.codesOf(row));
  kernels.floatProduct({input.data, input.stride, 1, panel, input.columns, output, projection.accumulate});
  if (projection.bias == nullptr) return;
  for (Index token = 0; token < output.rows; token++) {
    kernels.combine(1, output.row(token), 1, projection.bias + row, output.row(token), output.columns);
  }
}

}  // namespace

bool runLinearCoarsely(Backend& backend, const LinearOp& op, const Matrix& input, const std::vector<Matrix>& outputs) {
  const Weights& first = op.projections.front().weights;
  if (first.format.isPacked() || !gainsByCoarseness(backend, input.rows, input.columns, first.rows)) return false;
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

Quantizer roundInGroups(const Kernels& kernels, const Quantizer& quantizer, const float* input, float* output,
                        Index width) {
  const float most = std::floor(127 / quantizer.grid.largest);
  const float magnitude = kernels.largestMagnitude(input, width);
  const float unit = quantizer.scaleFor(magnitude) / most;
  std::memmove(output, input, width * sizeof(float));
  for (Index first = 0; first < width && std::isnormal(unit); first += quantizer.groupSize) {
    const Index count = lesser(quantizer.groupSize, width - first);
    const float share = kernels.largestMagnitude(output + first, count) / magnitude;
    const float scale = unit * std::max(1.0F, std::ceil(most * share));
    kernels.roundValues(output + first, count, quantizer.grid, 1 / scale, scale);
  }
  return {.grid = {.largest = most * quantizer.grid.largest}};
}

void expandRows(const Kernels& kernels, const Weights& table, Index first, const Matrix& rows) {
  const Index lane = first % kPanelRows;
  alignas(64) float panel[kChunkColumns * kPanelRows];
  for (Index column = 0; column < table.columns; column += kChunkColumns) {
    const float* from = panel + lane;
    if (!table.format.isPacked()) {
      from = reinterpret_cast<const float*>(table.codesOf(first)) + column * kPanelRows;
    } else {
      kernels.expandPanel(table, first - lane, column / kChunkColumns, column / kChunkColumns + 1, panel);
    }
    const Index count = lesser(kChunkColumns, table.columns - column);
    for (Index row = 0; row < rows.rows; row++) {
      const float scale = table.format.isPacked() ? table.rowScales()[first + row] : 1;
      const float zero = table.shifted ? table.rowZeros()[first + row] : 0;
      for (Index i = 0; i < count; i++) rows.row(row)[column + i] = (from[i * kPanelRows + row] - zero) * scale;
    }
  }
}

void runLinear(Backend& backend, const LinearOp& op, const Matrix& input, const std::vector<Matrix>& outputs,
               const LinearOp* next) {
  if (!op.projections.front().weights.format.isPacked()) {
    forStrips(backend, op, next, input.rows,
              [&](std::size_t index, Index firstRow, Index firstToken, Index endToken, int /*thread*/) {
                const Matrix output = outputs[index].rowRange(firstToken, endToken - firstToken);
                for (Index row = firstRow; row < lesser(firstRow + kStripRows, output.columns); row += kPanelRows) {
                  multiplyFloatPanel(backend.kernels, op.projections[index], row,
                                     input.rowRange(firstToken, output.rows),
                                     output.columnRange(row, lesser(kPanelRows, output.columns - row)));
                }
              });
    return;
  }
  const PreparedRows rows = prepareInput(backend, op, input);
  const auto multiply = op.integerInput ? backend.kernels.integerProduct : backend.kernels.expandedProduct;
  const auto scratch = backend.threadScratch<std::uint8_t>(op.integerInput ? integerScratchBytes(input.columns)
                                                                           : floatScratchBytes(input.rows));
  forStrips(backend, op, next, input.rows,
            [&](std::size_t index, Index row, Index firstToken, Index endToken, int thread) {
              const Projection& projection = op.projections[index];
              multiply({&projection.weights, row, &rows, firstToken, endToken, outputs[index], projection.bias,
                        projection.accumulate, scratch[thread]});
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
