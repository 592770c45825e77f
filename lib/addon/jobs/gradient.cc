#include <numeric>

#include "cpu/gradients.h"
#include "cpu/patches.h"
#include "lib/addon/jobs.h"

namespace lowbit {
namespace {

Matrix matrixLike(const Arguments& arguments, const char* name, const Matrix& other) {
  return arguments.matrix(name, other.rows, other.columns);
}

std::vector<std::int32_t> windowLengths(const Arguments& arguments, Index rows) {
  auto lengths = arguments.integers("lengths", 1, kLargestDimension);
  require(std::reduce(lengths.begin(), lengths.end(), Index{0}) == rows, "windows to cover the rows");
  return lengths;
}

Work normJob(const Arguments& arguments) {
  const Matrix input = arguments.matrix("input");
  const Index size = arguments.integer("size", 1, input.columns);
  require(input.columns % size == 0, "a norm's size to divide its input");
  const NormGradient problem{.op = {.size = size,
                                    .weight = arguments.optionalVector("weight", size),
                                    .epsilon = arguments.number("epsilon"),
                                    .centered = arguments.flag("centered")},
                             .input = input,
                             .gradient = matrixLike(arguments, "gradient", input),
                             .inputGradient = matrixLike(arguments, "inputGradient", input),
                             .weightGradient = arguments.optionalVector("weightGradient", size)};
  return [=](Backend& backend, Results& /*results*/) { normGradient(backend, problem); };
}

Work activationJob(const Arguments& arguments) {
  const Activation function = arguments.activation();
  const ClampedGate clamped = arguments.clampedGate();
  const Matrix input = arguments.matrix("input");
  const Matrix gradient = matrixLike(arguments, "gradient", input);
  const Matrix inputGradient = matrixLike(arguments, "inputGradient", input);
  const Matrix factor = arguments.optionalMatrix("factor", input.rows, input.columns);
  const Matrix factorGradient = factor ? matrixLike(arguments, "factorGradient", input) : Matrix{};
  return [=](Backend& backend, Results& /*results*/) {
    backend.pool.forRows(input.rows, input.columns, [&](Index row, int /*thread*/) {
      backend.kernels.activationGradient({function, input.columns, input.row(row), factor.row(row), gradient.row(row),
                                          inputGradient.row(row), factorGradient.row(row), clamped});
    });
  };
}

Work attentionJob(const Arguments& arguments) {
  const Matrix queries = arguments.matrix("queries");
  AttentionGradient problem{.op = readAttentionSettings(arguments, queries.columns),
                            .lengths = windowLengths(arguments, queries.rows)};
  const Matrix keys = arguments.matrix("keys");
  require(keys.rows == queries.rows && keys.columns % problem.op.headSize == 0 && queries.columns % keys.columns == 0,
          "whole heads that share key heads evenly");
  require(!problem.op.distanceBias || problem.op.distanceBias.rows * problem.op.headSize == queries.columns,
          "a bias for each head");
  for (const Index length : problem.lengths) require(problem.op.reaches(length), "a bias for every distance");
  problem.operands = {queries, keys, matrixLike(arguments, "values", keys), {}};
  problem.gradients = {matrixLike(arguments, "queryGradient", queries), matrixLike(arguments, "keyGradient", keys),
                       matrixLike(arguments, "valueGradient", keys), matrixLike(arguments, "gradient", queries)};
  if (problem.op.sinks != nullptr)
    problem.ofSinks = arguments.matrix("sinkGradient", queries.rows, queries.columns / problem.op.headSize);
  return [=](Backend& backend, Results& /*results*/) { attentionGradient(backend, problem); };
}

Work deltaJob(const Arguments& arguments) {
  const Matrix keys = arguments.matrix("keys");
  const Matrix values = arguments.matrix("values");
  const DeltaOp op = readDeltaSettings(arguments, keys.columns, values.columns);
  require(values.rows == keys.rows, "a value for each key");
  const Matrix steps = arguments.matrix("steps", keys.rows, values.columns / op.valueSize);
  const auto like = [&](const char* name, const Matrix& other) { return matrixLike(arguments, name, other); };
  const DeltaGradient problem{op,
                              {like("queries", keys), keys, values, steps, like("strengths", steps), {}},
                              {like("queryGradient", keys), like("keyGradient", keys), like("valueGradient", values),
                               like("stepGradient", steps), like("strengthGradient", steps), like("gradient", values)},
                              like("rateGradient", steps),
                              windowLengths(arguments, keys.rows)};
  return [=](Backend& backend, Results& /*results*/) { deltaGradient(backend, problem); };
}

Work patchesJob(const Arguments& arguments) {
  const Patches patches = readPatches(arguments);
  const Pooling pooling = readPooling(arguments);
  const Matrix input = arguments.matrix("input");
  require(input.rows % (patches.side * patches.side) == 0, "a row for each pixel");
  const Index taps = pooling == Pooling::kNone ? patches.size * patches.size : 1;
  const Matrix gradient = arguments.matrix("gradient", patches.outputRows(input.rows), taps * input.columns);
  const Matrix inputGradient = matrixLike(arguments, "inputGradient", input);
  return [=](Backend& backend, Results& /*results*/) {
    patchesGradient(backend, patches, pooling, input, gradient, inputGradient);
  };
}

Work columnSumsJob(const Arguments& arguments) {
  const Matrix values = arguments.matrix("values");
  const Matrix sums = arguments.matrix("sums");
  require(values.columns % sums.columns == 0, "the sums to divide the columns");
  return [=](Backend& backend, Results& /*results*/) { addColumnSums(backend, values, {}, sums.data, sums.columns); };
}

Work addToRowsJob(const Arguments& arguments) {
  const Matrix table = arguments.matrix("table");
  const auto rows = arguments.integers("rows", 0, table.rows - 1);
  const Matrix values = arguments.matrix("values", std::ssize(rows), table.columns);
  return [=](Backend& backend, Results& /*results*/) { addToRows(backend, values, rows, table); };
}

// Returns the summed loss.
Work lossJob(const Arguments& arguments) {
  const Matrix logits = arguments.matrix("logits");
  const Matrix reference = arguments.optionalMatrix("reference", logits.rows, logits.columns);
  const auto targets = arguments.integers("targets", 0, logits.columns - 1);
  const float scale = arguments.number("scale");
  require(std::ssize(targets) == logits.rows, "a target for each row");
  return [=](Backend& backend, Results& results) {
    std::vector<double> losses(logits.rows);
    const auto scratch = backend.threadScratch<float>(2 * logits.columns);
    backend.pool.forEach(logits.rows, [&](Index row, int thread) {
      losses[row] = lossGradient(backend.kernels, logits.row(row), reference.row(row), logits.columns, targets[row],
                                 scale, scratch[thread]);
    });
    results.push_back(std::accumulate(losses.begin(), losses.end(), 0.0));
  };
}

}  // namespace

JobTable gradientJobs() {
  return {{"normGradient", normJob},        {"activationGradient", activationJob}, {"attentionGradient", attentionJob},
          {"addColumnSums", columnSumsJob}, {"addToRows", addToRowsJob},           {"lossGradient", lossJob},
          {"deltaGradient", deltaJob},      {"patchesGradient", patchesJob}};
}

}  // namespace lowbit
