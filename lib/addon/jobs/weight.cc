#include <utility>

#include "cpu/high_planes.h"
#include "cpu/packing.h"
#include "cpu/scale_rules.h"
#include "lib/addon/jobs.h"

namespace lowbit {
namespace {

constexpr Index kChannelGrain = 64;

Grid readGrid(const Arguments& arguments, Index outputs) {
  const Arguments fields = arguments.child("grid");
  Grid grid{.kind = static_cast<GridKind>(
                fields.choice("kind", {"uniform", "dual-precision", "minifloat", "table", "block"})),
            .bits = fields.codeBits(),
            .scales = fields.matrix("scales"),
            .rowScales = fields.optionalVector("rowScales", outputs),
            .floatScales = fields.flag("floatScales"),
            .ceiling = fields.has("ceiling") ? fields.number("ceiling") : 0};
  switch (grid.kind) {
    case GridKind::kUniform:
    case GridKind::kDualPrecision:
    case GridKind::kBlock:
      break;
    case GridKind::kMinifloat:
      grid.floats = fields.scalarGrid("floats");
      break;
    case GridKind::kTable:
      grid.table = fields.vector("table", Index{1} << grid.bits);
      break;
  }
  require(grid.scales.columns == outputs, "a scale for each output channel");
  grid.zeros = fields.matrix("zeros", grid.scales.rows, outputs);
  grid.scaleUnits = fields.optionalMatrix("scaleUnits", grid.scales.rows, outputs);
  grid.offsetUnits = fields.optionalMatrix("offsetUnits", grid.scales.rows, outputs);
  if (grid.scaleUnits) grid.mostUnits = static_cast<float>(fields.integer("mostUnits", 1, 127));
  return grid;
}

Work searchGrid(const Arguments& arguments) {
  GridSearch search{
      .weights = arguments.matrix("weights"),
      .groupSize = arguments.integer("groupSize", 1, kLongestRow),
      .symmetric = arguments.flag("symmetric"),
      .metric = static_cast<GridMetric>(arguments.choice("metric", {"weight-error", "hessian", "feedback"}))};
  search.grid = readGrid(arguments, search.weights.columns);
  require(search.grid.scales.rows == ceilDiv(search.weights.rows, search.groupSize), "a row of scales for each group");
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

Work fitGridsJob(const Arguments& arguments) {
  ScaleProblem problem{.values = arguments.matrix("values"),
                       .groupSize = arguments.integer("groupSize", 1, kLargestDimension),
                       .rule = static_cast<FitRule>(
                           arguments.choice("rule", {"min-max", "grid-search", "analytic", "iterative", "optimal"})),
                       .zeroRule = static_cast<ZeroRule>(arguments.choice("zeroRule", {"fixed", "whole", "free"})),
                       .zero = arguments.number("zero"),
                       .gaussianScale = arguments.number("gaussianScale")};
  problem.counts = arguments.optionalVector("counts", problem.values.rows);
  problem.scales = arguments.matrix("scales", ceilDiv(problem.values.rows, problem.groupSize), problem.values.columns);
  problem.zeros = arguments.matrix("zeros", problem.scales.rows, problem.scales.columns);
  const Matrix levels = arguments.matrix("levels");
  return [=](Backend& backend, Results& /*results*/) mutable {
    problem.levels.assign(levels.data, levels.data + levels.columns);
    fitGrids(backend, problem);
  };
}

Work countValuesJob(const Arguments& arguments) {
  const Matrix values = arguments.matrix("values");
  auto* counts = reinterpret_cast<double*>(arguments.matrix("counts", 1, 2 * kHistogramBins).data);
  require(reinterpret_cast<std::uintptr_t>(counts) % alignof(double) == 0, "aligned counts");
  Matrix scales;
  Matrix zeros;
  const Index groupSize = arguments.has("scales") ? arguments.integer("groupSize", 1, kLargestDimension) : values.rows;
  if (arguments.has("scales")) {
    scales = arguments.matrix("scales", ceilDiv(values.rows, groupSize), values.columns);
    zeros = arguments.matrix("zeros", scales.rows, scales.columns);
  }
  return [=](Backend& /*backend*/, Results& /*results*/) { countValues(values, groupSize, scales, zeros, counts); };
}

Work snapScales(const Arguments& arguments) {
  const Matrix scales = arguments.matrix("scales");
  const Grid grid = readGrid(arguments, scales.columns);
  require(grid.scales.rows == scales.rows, "as many snapped scales as scales");
  return [=](Backend& backend, Results& /*results*/) {
    backend.pool.forRanges(scales.columns, 4 * kChannelGrain, [&](Index first, Index end, int /*thread*/) {
      backend.kernels.snapScales(scales, grid, first, end);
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
  const auto groups = arguments.integers("groups", 0, rounding.grid.scales.rows - 1);
  require(std::ssize(groups) == weights.rows, "a group for each input channel");
  require(!rounding.factor || weights.rows <= kLongestSpan, "at most 256 channels with feedback");
  Work onCpu = [=](Backend& backend, Results& /*results*/) mutable {
    rounding.groups = groups.data();
    backend.pool.forRanges(
        weights.columns, rounding.factor ? kChannelGrain : 4 * kChannelGrain,
        [&](Index first, Index end, int /*thread*/) { backend.kernels.roundToGrid(rounding, first, end); });
  };
  // Without feedback it is one light pass, after searches that ran on the CPU.
  if (!rounding.factor) return onCpu;
  return offloaded(onCpu, [=](Device& device) mutable {
    rounding.groups = groups.data();
    device.roundToGrid(rounding);
  });
}

// Each part that is given has its size.
StoredWeights readStored(const Arguments& arguments, int bits, Index rows, Index codes, Index groups, Index levels) {
  const Arguments fields = arguments.child("stored");
  const auto part = [&](const char* name, Index size) { return fields.has(name) ? fields.bytes(name, size) : nullptr; };
  return {.codes = fields.bytes("codes", rows * packedRowBytes(codes, bits)),
          .groups = part("groups", rows * groups),
          .scales = part("steps", rows * groups * 2),
          .zeros = part("zeros", rows * packedRowBytes(groups, bits)),
          .rowScales = part("row_scales", rows * 4),
          .rowZeros = part("row_zeros", rows * 4),
          .levels = part("levels", levels),
          .starts = part("starts", rows * 4)};
}

Work storeJob(const Arguments& arguments) {
  const Matrix codes = arguments.matrix("codes");
  const Grid grid = readGrid(arguments, codes.rows);
  const StoredWeights stored =
      readStored(arguments, grid.bits, codes.rows, codes.columns, grid.scales.rows, Index{1} << grid.bits);
  require(stored.groups == nullptr || grid.rowScales != nullptr, "row scales for dual-grained groups");
  return [=](Backend& backend, Results& /*results*/) { storeWeights(backend, codes, grid, stored); };
}

Work packRowsJob(const Arguments& arguments) {
  const Matrix values = arguments.matrix("values");
  const auto bits = static_cast<int>(arguments.integer("bits", 1, 8));
  std::uint8_t* bytes = arguments.bytes("bytes", values.rows * packedRowBytes(values.columns, bits));
  return [=](Backend& backend, Results& /*results*/) { packRows(backend, values, bits, bytes); };
}

Work unpackRowsJob(const Arguments& arguments) {
  const Matrix values = arguments.matrix("values");
  const auto bits = static_cast<int>(arguments.integer("bits", 1, 8));
  const Index rowBytes = packedRowBytes(values.columns, bits);
  const std::uint8_t* bytes = arguments.bytes("bytes", values.rows * rowBytes);
  const float* table = arguments.vector("table", Index{1} << bits);
  return [=](Backend& backend, Results& /*results*/) {
    backend.pool.forRows(values.rows, values.columns, [&](Index row, int /*thread*/) {
      for (Index i = 0; i < values.columns; i++) values.row(row)[i] = table[readBits(bytes + row * rowBytes, i, bits)];
    });
  };
}

void readCodeLimits(const Arguments& arguments, Decoding decoding, StoredWeights& stored) {
  switch (decoding) {
    case Decoding::kFloat:
    case Decoding::kAffine:
    case Decoding::kCodebook:
    case Decoding::kTrellis:
    case Decoding::kBlocks:
      return;
    case Decoding::kE4m3:
      stored.overflow = arguments.number("overflow");
      return;
    case Decoding::kMinifloat:
      stored.largestCode = static_cast<int>(arguments.integer("largestCode", 1, 127));
      return;
  }
}

bool hasGroupParts(const StoredWeights& stored, const Weights& weights) {
  const auto hasJust = [&](bool groups, bool scales, bool zeros) {
    return (stored.groups != nullptr) == groups && (stored.scales != nullptr) == scales &&
           (stored.zeros != nullptr) == zeros;
  };
  switch (weights.format.groupData) {
    case GroupData::kNone:
      return hasJust(false, false, false);
    case GroupData::kMultiplierAndZero:
      return hasJust(weights.groupBytes() > 0, false, false);
    case GroupData::kScaleAndZero:
      return hasJust(false, true, true);
    case GroupData::kScale:
      return hasJust(false, weights.groupBytes() > 0, false);
    case GroupData::kSpan:
      // Block weights have jobs of their own.
      return false;
  }
  __builtin_unreachable();
}

Work loadJob(const Arguments& arguments) {
  const Weights weights = arguments.weights("weights");
  if (weights.format.floatType != FloatType::kSingle) {
    const std::uint8_t* values = arguments.bytes("floats", weights.rows * weights.columns * 2);
    require(reinterpret_cast<std::uintptr_t>(values) % 2 == 0, "aligned floats");
    return [=](Backend& backend, Results& faults) {
      faults.push_back(loadShortFloats(backend, reinterpret_cast<const std::uint16_t*>(values), weights) ? 0 : 1);
    };
  }
  if (!weights.format.isPacked()) {
    const Matrix values = arguments.matrix("values", weights.rows, weights.columns);
    return [=](Backend& backend, Results& /*results*/) { loadFloatWeights(backend, values, weights); };
  }
  StoredWeights stored =
      readStored(arguments, weights.codeBits(), weights.rows, vectorCount(weights.columns, weights.dimensions),
                 weights.storedGroups(), storedLevelBytes(weights));
  readCodeLimits(arguments, weights.format.decoding, stored);
  require(stored.rowScales != nullptr && hasGroupParts(stored, weights) &&
              (stored.rowZeros != nullptr) == weights.shifted &&
              (stored.starts != nullptr) == weights.format.hasTrellis() &&
              (stored.levels != nullptr) == (weights.format.hasCodebooks() || weights.format.hasTrellis()),
          "the parts of the weights' format");
  return [=](Backend& backend, Results& /*results*/) { loadWeights(backend, stored, weights); };
}

Work loadHighPlanes(const Arguments& arguments) {
  auto* loading = &arguments.handle<LoadingPlanes>("planes", HandleKind::kHighPlanes);
  const Matrix scales = arguments.matrix("scales");
  const Index columns = arguments.integer("columns", 1, kLongestRow);
  const auto bits = static_cast<int>(arguments.integer("bits", 2, 3));
  const auto channels = arguments.integers("channels", 0, columns - 1);
  const std::uint8_t* digits = arguments.bytes("digits", scales.columns * packedRowBytes(std::ssize(channels), bits));
  require(!std::exchange(loading->claimed, true), "high planes that are not loaded yet");
  return [=](Backend& backend, Results& /*results*/) {
    loading->planes = {scales.columns, columns, {scales.data, scales.data + scales.columns}, {}};
    listLookups(backend, digits, bits, channels, loading->planes);
    loading->loaded = !backend.abandoned;
  };
}

}  // namespace

JobTable weightJobs() {
  return {{"searchGrid", searchGrid},        {"fitGrids", fitGridsJob},     {"countValues", countValuesJob},
          {"snapScales", snapScales},        {"roundToGrid", roundToGrid},  {"storeWeights", storeJob},
          {"packRows", packRowsJob},         {"unpackRows", unpackRowsJob}, {"loadWeights", loadJob},
          {"loadHighPlanes", loadHighPlanes}};
}

}  // namespace lowbit
