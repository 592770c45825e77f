#include "cpu/input_rows.h"

#include <algorithm>
#include <cmath>
#include <cstring>

#include "cpu/digit_product.h"
#include "cpu/patches.h"
#include "cpu/pyramids.h"

namespace lowbit {
namespace {

PreparedRows layOutSlabs(Backend& backend, const Weights& weights, Index tokens) {
  const Index slabs = ceilDiv(weights.columns, kSlabColumns) * tokens + SlabTokens::kPadding;
  return {.scales = backend.operands.reserve<float>(tokens),
          .groupColumns = weights.groupColumns(),
          .slabs = backend.slabs.reserve<SlabTokens>(slabs),
          .tokens = tokens};
}

PreparedRows layOutRows(Backend& backend, const Weights& weights, Index count, bool asIntegers) {
  if (asIntegers && weights.format.hasBlocks()) return layOutSlabs(backend, weights, count);
  const Index elementBytes = asIntegers ? 1 : sizeof(float);
  const bool inPairs = backend.kernels.wrapping != nullptr;
  // Only float scales, and zero points beside products in pairs, need a sum for each group.
  const bool grouped = weights.format.groupData != GroupData::kMultiplierAndZero || inPairs;
  const bool measured = asIntegers && weights.format.hasTrellis() && inPairs;
  PreparedRows rows{.stride = spreadStride(roundUp(weights.columns, kChunkColumns), elementBytes),
                    .groups = grouped ? weights.groups() : 1,
                    .groupColumns = grouped ? weights.groupColumns() : weights.chunks() * kChunkColumns,
                    .chunks = measured ? weights.chunks() : 0};
  const Index bytes = count * rows.stride * elementBytes;
  auto* memory = backend.operands.reserve<std::int8_t>(
      bytes + count * ((rows.groups + 3 + rows.chunks) * 4 + rows.loudnessBytes()));
  rows.codes = asIntegers ? memory : nullptr;
  rows.floats = asIntegers ? nullptr : reinterpret_cast<float*>(memory);
  rows.scales = reinterpret_cast<float*>(memory + bytes);
  rows.totals = rows.scales + count;
  rows.sums = reinterpret_cast<std::int32_t*>(rows.totals + count);
  rows.chunkStarts = reinterpret_cast<std::uint32_t*>(rows.sums + count * (rows.groups + 1));
  rows.loudness = reinterpret_cast<std::uint8_t*>(rows.chunkStarts + count * rows.chunks);
  return rows;
}

// A transform with a Paley matrix has two parts: one along the runs of a row, and one across them. Threads share each.
// Returns nothing where a row is better left to one thread.
Matrix transformInPieces(Backend& backend, const Transform& transform, const Matrix& input) {
  constexpr Index kPieceColumns = 32;
  if (transform.paley.matrix == nullptr || !backend.pool.splitsRows(input.rows, input.columns)) return {};
  const Index run = transform.order / transform.paley.order;
  if (run < 4 * kPieceColumns) return {};
  const Matrix output{backend.transformed.reserve<float>(input.rows * input.columns), input.rows, input.columns,
                      input.columns};
  const Index runs = input.columns / run;
  backend.pool.forEach(input.rows * runs, [&](Index task, int /*thread*/) {
    const Index first = task % runs * run;
    backend.kernels.transform({.scales = transform.scales + first, .hadamard = true, .order = run},
                              input.row(task / runs) + first, output.data + task * run, run, nullptr);
  });
  backend.pool.forRanges(input.rows * input.columns / transform.paley.order, kPieceColumns,
                         [&](Index first, Index /*end*/, int /*thread*/) {
                           backend.kernels.mixColumns(transform.paley, false,
                                                      output.data + first / run * transform.order, run, first % run,
                                                      first % run + kPieceColumns);
                         });
  return output;
}

}  // namespace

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

PreparedRows prepareInput(Backend& backend, const LinearOp& op, const Matrix& input) {
  const Kernels& kernels = backend.kernels;
  const Weights& weights = op.projections.front().weights;
  const Index width = weights.columns;
  const Index tokens = op.patches ? op.patches.outputRows(input.rows) : input.rows;
  const bool inDigits = multipliesDigits(op);
  const PreparedRows rows =
      layOutRows(backend, weights, tokens * (inDigits ? kDigits : 1), op.integerInput || inDigits);
  const Matrix transformed = op.patches ? Matrix{} : transformInPieces(backend, op.transform, input);
  const auto scratch =
      backend.threadScratch<float>(width * (op.pyramids.size > 0 ? 4 : 2) + op.transform.scratchFloats());
  backend.pool.forRows(tokens, width, [&](Index row, int thread) {
    float* own = scratch[thread];
    if (op.patches) gatherPatch(op.patches, input, row, own);
    const float* values = op.patches ? own : input.row(row);
    if (op.channels != nullptr) {
      for (Index i = 0; i < width; i++) own[i] = values[channelOf(op.channels[i], width)];
      values = own;
    } else if (transformed) {
      values = transformed.row(row);
    } else if (op.transform.scales != nullptr) {
      kernels.transform(op.transform, values, own, width, own + width);
      values = own;
    }
    if (op.pyramids.size > 0) {
      std::memmove(own, values, width * sizeof(float));
      roundRowToPyramids(kernels, op.pyramids, own, width, own + width);
      values = own;
    }
    if (inDigits) return prepareDigits(kernels, values, width, rows, row, own);
    Quantizer quantizer = op.quantizer;
    if (quantizer.groupSize > 0) {
      quantizer = roundInGroups(kernels, quantizer, values, own, width);
      values = own;
    }
    (rows.slabs != nullptr ? kernels.prepareSlabs : kernels.prepareRow)(values, width, quantizer, rows, row);
    if (rows.chunks > 0) kernels.wrapping->measureLoudness(rows, row);
  });
  return rows;
}

}  // namespace lowbit
