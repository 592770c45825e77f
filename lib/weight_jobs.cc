#include "cpu/packing.h"
#include "lib/jobs.h"

namespace lowbit {
namespace {

constexpr Index kChannelGrain = 64;

Grid readGrid(const Arguments& arguments, Index outputs) {
  const Arguments fields = arguments.child("grid");
  Grid grid{.bits = fields.codeBits(),
            .steps = fields.matrix("steps"),
            .rowScales = fields.optionalVector("rowScales", outputs)};
  require(grid.steps.columns == outputs, "a step for each output channel");
  grid.zeros = fields.matrix("zeros", grid.steps.rows, outputs);
  return grid;
}

Work searchGrid(const Arguments& arguments) {
  GridSearch search{
      .weights = arguments.matrix("weights"),
      .groupSize = arguments.integer("groupSize", 1, kLongestRow),
      .symmetric = arguments.flag("symmetric"),
      .metric = static_cast<GridMetric>(arguments.choice("metric", {"weight-error", "hessian", "feedback"}))};
  search.grid = readGrid(arguments, search.weights.columns);
  require(search.grid.steps.rows == ceilDiv(search.weights.rows, search.groupSize), "a row of steps for each group");
  if (search.metric != GridMetric::kWeightError) {
    require(search.groupSize <= kLongestSpan, "groups of at most 256 for this metric");
    search.curvature = arguments.matrix("curvature", search.weights.rows, search.weights.rows);
  }
  std::vector<GridCandidate> candidates;
  for (const Arguments& candidate : arguments.children("candidates")) {
    candidates.push_back({candidate.number("shrink"), candidate.number("zeroShift")});
  }
  require(!candidates.empty(), "at least one candidate");
  return [=](Backend& backend, Results& /*results*/) mutable {
    search.candidates = candidates.data();
    search.candidateCount = std::ssize(candidates);
    backend.pool.forRanges(search.weights.columns, kChannelGrain, [&](Index first, Index end, int /*thread*/) {
      backend.kernels.searchGrid(search, first, end);
    });
  };
}

Work snapSteps(const Arguments& arguments) {
  const Matrix steps = arguments.matrix("steps");
  const Grid grid = readGrid(arguments, steps.columns);
  require(grid.steps.rows == steps.rows, "as many snapped steps as steps");
  return [=](Backend& backend, Results& /*results*/) {
    backend.pool.forRanges(steps.columns, 4 * kChannelGrain, [&](Index first, Index end, int /*thread*/) {
      backend.kernels.snapSteps(steps, grid, first, end);
    });
  };
}

Work roundToGrid(const Arguments& arguments) {
  const Matrix weights = arguments.matrix("weights");
  GridRounding rounding{.weights = weights,
                        .grid = readGrid(arguments, weights.columns),
                        .factor = arguments.optionalMatrix("factor", weights.rows, weights.rows),
                        .codes = arguments.optionalMatrix("codes", weights.rows, weights.columns),
                        .rounded = arguments.optionalMatrix("rounded", weights.rows, weights.columns)};
  const auto groups = arguments.integers("groups", 0, rounding.grid.steps.rows - 1);
  require(std::ssize(groups) == weights.rows, "a group for each input channel");
  require(!rounding.factor || weights.rows <= kLongestSpan, "at most 256 channels with feedback");
  return [=](Backend& backend, Results& /*results*/) mutable {
    rounding.groups = groups.data();
    backend.pool.forRanges(
        weights.columns, rounding.factor ? kChannelGrain : 4 * kChannelGrain,
        [&](Index first, Index end, int /*thread*/) { backend.kernels.roundToGrid(rounding, first, end); });
  };
}

StoredWeights readStored(const Arguments& arguments, bool dual, int bits, Index rows, Index columns, Index groups) {
  const Arguments fields = arguments.child("stored");
  StoredWeights stored{.codes = fields.bytes("codes", rows * packedRowBytes(columns, bits))};
  if (dual) {
    stored.rowScales = fields.bytes("row_scales", rows * 4);
    if (bits < 8) stored.groups = fields.bytes("groups", rows * groups);
  } else {
    stored.steps = fields.bytes("steps", rows * groups * 2);
    stored.zeros = fields.bytes("zeros", rows * packedRowBytes(groups, bits));
  }
  return stored;
}

Work storeJob(const Arguments& arguments) {
  const Matrix codes = arguments.matrix("codes");
  const Grid grid = readGrid(arguments, codes.rows);
  const StoredWeights stored =
      readStored(arguments, grid.rowScales != nullptr, grid.bits, codes.rows, codes.columns, grid.steps.rows);
  return [=](Backend& backend, Results& /*results*/) { storeWeights(backend, codes, grid, stored); };
}

Work loadJob(const Arguments& arguments) {
  const Weights weights = arguments.weights("weights");
  if (weights.format == Format::kFloat) {
    const Matrix values = arguments.matrix("values", weights.rows, weights.columns);
    return [=](Backend& backend, Results& /*results*/) { loadFloatWeights(backend, values, weights); };
  }
  const StoredWeights stored = readStored(arguments, weights.format == Format::kDualGrained, weights.bits, weights.rows,
                                          weights.columns, weights.groups());
  return [=](Backend& backend, Results& /*results*/) { loadWeights(backend, stored, weights); };
}

}  // namespace

JobTable weightJobs() {
  return {{"searchGrid", searchGrid},
          {"snapSteps", snapSteps},
          {"roundToGrid", roundToGrid},
          {"storeWeights", storeJob},
          {"loadWeights", loadJob}};
}

}  // namespace lowbit
