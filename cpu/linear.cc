#include "cpu/linear.h"

#include <algorithm>

#include "lib/failure.h"

namespace lowbit {
namespace {

QuantizedRows quantizeInput(Backend& backend, const LinearOp& op, const Matrix& input) {
  const Weights& weights = op.projections.front().weights;
  QuantizedRows rows{.stride = spreadStride(roundUp(input.columns, kChunkColumns), 1),
                     .groups = weights.groups(),
                     .groupChunks = weights.groupChunks};
  const Index codeBytes = input.rows * rows.stride;
  rows.codes = backend.operands.reserve<std::int8_t>(codeBytes + input.rows * (rows.groups + 2) * 4);
  rows.scales = reinterpret_cast<float*>(rows.codes + codeBytes);
  rows.sums = reinterpret_cast<std::int32_t*>(rows.scales + input.rows);
  const auto scratch = backend.threadScratch<float>(input.columns);
  backend.pool.forRows(input.rows, input.columns, [&](Index row, int thread) {
    const float* values = input.row(row);
    if (op.transform.scales != nullptr) {
      backend.kernels.transform(op.transform, values, scratch[thread], input.columns);
      values = scratch[thread];
    }
    backend.kernels.quantizeRow(values, input.columns, op.staticScale, rows, row);
  });
  return rows;
}

Matrix transformInput(Backend& backend, const LinearOp& op, const Matrix& input) {
  if (op.transform.scales == nullptr) return input;
  const Index stride = spreadStride(input.columns, sizeof(float));
  const Matrix output{backend.operands.reserve<float>(input.rows * stride), input.rows, input.columns, stride};
  backend.pool.forRows(input.rows, input.columns, [&](Index row, int /*thread*/) {
    backend.kernels.transform(op.transform, input.row(row), output.row(row), input.columns);
  });
  return output;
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
  // Tokens are split too where strips alone would leave threads idle.
  const Index wanted = ceilDiv(Index{4} * backend.pool.threads(), strips);
  const Index blockTokens = greater(96, ceilDiv(tokens, wanted));
  const Index blocks = ceilDiv(tokens, blockTokens);
  if (next != nullptr && tokens <= 8) prefetchShares(backend.pool, *next);
  backend.pool.forEach(strips * blocks, [&](Index task, int thread) {
    const auto [projection, row] = findStrip(op, task / blocks);
    const Index firstToken = task % blocks * blockTokens;
    body(projection, row, firstToken, lesser(tokens, firstToken + blockTokens), thread);
  });
}

constexpr Index kExpandedColumns = 1024;

// Packed weights are expanded a piece at a time, which never leaves the cache.
void multiplyFloatPanel(const Kernels& kernels, const Projection& projection, Index row, const Matrix& input,
                        const Matrix& output, float* scratch) {
  const Weights& weights = projection.weights;
  const bool packed = weights.format != Format::kFloat;
  const Index piece = !packed ? weights.columns : input.rows <= 8 ? Index{4} * kChunkColumns : kExpandedColumns;
  for (Index first = 0; first < weights.columns; first += piece) {
    const Index depth = lesser(piece, weights.columns - first);
    if (packed)
      kernels.expandPanel(weights, row, first / kChunkColumns, ceilDiv(first + depth, kChunkColumns), scratch);
    const float* panel = packed ? scratch : reinterpret_cast<const float*>(weights.codesOf(row));
    kernels.floatProduct(
        {input.data + first, input.stride, 1, panel, depth, output, first > 0 || projection.accumulate});
  }
  if (projection.bias == nullptr) return;
  for (Index token = 0; token < output.rows; token++) {
    kernels.combine(1, output.row(token), 1, projection.bias + row, output.row(token), output.columns);
  }
}

}  // namespace

void expandRows(const Kernels& kernels, const Weights& table, const Transform& inverse, Index first,
                const Matrix& rows) {
  const Index lane = first % kPanelRows;
  alignas(64) float panel[kChunkColumns * kPanelRows];
  for (Index column = 0; column < table.columns; column += kChunkColumns) {
    const float* from = panel + lane;
    if (table.format == Format::kFloat) {
      from = reinterpret_cast<const float*>(table.codesOf(first)) + column * kPanelRows;
    } else {
      kernels.expandPanel(table, first - lane, column / kChunkColumns, column / kChunkColumns + 1, panel);
    }
    const Index count = lesser(kChunkColumns, table.columns - column);
    for (Index row = 0; row < rows.rows; row++) {
      for (Index i = 0; i < count; i++) rows.row(row)[column + i] = from[i * kPanelRows + row];
    }
  }
  for (Index row = 0; row < rows.rows && inverse.scales != nullptr; row++) {
    kernels.transformInReverse(inverse, rows.row(row), rows.columns);
  }
}

void runLinear(Backend& backend, const LinearOp& op, const Matrix& input, const std::vector<Matrix>& outputs,
               const LinearOp* next) {
  if (op.integerInput) {
    const QuantizedRows rows = quantizeInput(backend, op, input);
    const auto scratch =
        backend.threadScratch<std::uint8_t>(kScratchBytesPerChunk * ceilDiv(input.columns, kChunkColumns));
    forStrips(backend, op, next, input.rows,
              [&](std::size_t index, Index row, Index firstToken, Index endToken, int thread) {
                const Projection& projection = op.projections[index];
                backend.kernels.integerProduct({&projection.weights, row, &rows, firstToken, endToken, outputs[index],
                                                projection.bias, projection.accumulate, scratch[thread]});
              });
    return;
  }
  const Matrix rows = transformInput(backend, op, input);
  const auto scratch = backend.threadScratch<float>(kExpandedColumns * kPanelRows);
  forStrips(backend, op, next, input.rows,
            [&](std::size_t index, Index firstRow, Index firstToken, Index endToken, int thread) {
              const Matrix output = outputs[index].rowRange(firstToken, endToken - firstToken);
              for (Index row = firstRow; row < lesser(firstRow + kStripRows, output.columns); row += kPanelRows) {
                multiplyFloatPanel(backend.kernels, op.projections[index], row, rows.rowRange(firstToken, output.rows),
                                   output.columnRange(row, lesser(kPanelRows, output.columns - row)), scratch[thread]);
              }
            });
}

void runEmbed(Backend& backend, const EmbedOp& op, const std::vector<std::int32_t>& indices, const Matrix& output) {
  require(
      std::ssize(indices) == output.rows &&
          std::all_of(indices.begin(), indices.end(), [&](Index index) { return index >= 0 && index < op.table.rows; }),
      "one index inside the embedding table for each row");
  const auto scratch = backend.threadScratch<float>(output.columns);
  backend.pool.forRows(output.rows, output.columns * kPanelRows, [&](Index row, int thread) {
    float* values = scratch[thread];
    expandRows(backend.kernels, op.table, op.inverse, indices[row], {values, 1, output.columns, output.columns});
    backend.kernels.combine(1, values, 1, op.accumulate ? output.row(row) : nullptr, output.row(row), output.columns);
  });
}

}  // namespace lowbit
