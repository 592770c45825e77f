// What a training step does to weights: updating them, and rounding them again.
#include <algorithm>
#include <cmath>
#include <numeric>

#include "cpu/packing.h"
#include "lib/addon/jobs.h"

namespace lowbit {
namespace {

Work sumOfSquares(const Arguments& arguments) {
  const Matrix values = arguments.matrix("values");
  return [=](Backend& backend, Results& results) {
    std::vector<double> sums(values.rows);
    backend.pool.forRows(values.rows, values.columns, [&](Index row, int /*thread*/) {
      sums[row] = backend.kernels.dot(values.row(row), values.row(row), values.columns);
    });
    results.push_back(std::accumulate(sums.begin(), sums.end(), 0.0));
  };
}

struct Adam {
  float gradientScale;
  float meanShare;
  float squareShare;
  float squareScale;
  float epsilon;
  float kept;
  float rate;
};

void updateRow(const Adam adam, float* __restrict values, float* __restrict gradient, float* __restrict means,
               float* __restrict squares, Index count) {
  for (Index i = 0; i < count; i++) {
    const float slope = adam.gradientScale * gradient[i];
    const float mean = means[i] + adam.meanShare * (slope - means[i]);
    const float square = squares[i] + adam.squareShare * (slope * slope - squares[i]);
    values[i] = adam.kept * values[i] - adam.rate * mean / (std::sqrt(square * adam.squareScale) + adam.epsilon);
    // Where gradients stay zero the moments decay, and as subnormals they would be many times slower.
    means[i] = std::abs(mean) < 1e-30F ? 0 : mean;
    squares[i] = square < 1e-35F ? 0 : square;
    gradient[i] = 0;
  }
}

Work adamStep(const Arguments& arguments) {
  const Matrix values = arguments.matrix("values");
  const Matrix gradient = arguments.matrix("gradient", values.rows, values.columns);
  const Matrix means = arguments.matrix("means", values.rows, values.columns);
  const Matrix squares = arguments.matrix("squares", values.rows, values.columns);
  const Adam adam{arguments.number("gradientScale"), arguments.number("meanShare"), arguments.number("squareShare"),
                  arguments.number("squareScale"),   arguments.number("epsilon"),   arguments.number("kept"),
                  arguments.number("rate")};
  return [=](Backend& backend, Results& /*results*/) {
    backend.pool.forRows(values.rows, values.columns, [&](Index row, int /*thread*/) {
      updateRow(adam, values.row(row), gradient.row(row), means.row(row), squares.row(row), values.columns);
    });
  };
}

// A column of scales and zeros for each row of the values, or one for them all.
struct RowGrids {
  RowGrids() = default;
  RowGrids(const Arguments& fields, Index rows) : placements(fields.matrix("placements")) {
    form.bits = fields.codeBits();
    if (fields.has("floats")) form.floats = fields.scalarGrid("floats");
    require(placements.rows == 2 && (placements.columns == 1 || placements.columns == rows),
            "a scale and a zero for each row, or for all");
  }

  RowGrid at(Index row) const {
    if (!placements) return form;
    const Index column = row % placements.columns;
    return {form.bits, form.floats, placements.row(0)[column], placements.row(1)[column]};
  }

  RowGrid form;
  Matrix placements;
};

Work measureRows(const Arguments& arguments) {
  const Matrix values = arguments.matrix("values");
  const auto measure = static_cast<RowMeasure>(arguments.choice("measure", {"range", "moments", "levels"}));
  const RowGrids grids = measure == RowMeasure::kLevels ? RowGrids(arguments.child("grids"), values.rows) : RowGrids();
  return [=](Backend& backend, Results& results) {
    results.resize(values.rows * 4);
    backend.pool.forRows(values.rows, values.columns, [&](Index row, int /*thread*/) {
      const RowSums sums = backend.kernels.measureRow(measure, grids.at(row), values.row(row), values.columns);
      std::copy_n(sums.values, 4, &results[row * 4]);
    });
  };
}

Work roundToRowGrids(const Arguments& arguments) {
  const Matrix values = arguments.matrix("values");
  const Matrix rounded = arguments.matrix("rounded", values.rows, values.columns);
  const RowGrids grids(arguments.child("grids"), values.rows);
  const int bits = grids.form.bits;
  const Index rowBytes = packedRowBytes(values.columns, bits);
  std::uint8_t* codes = arguments.bytes("codes", values.rows * rowBytes);
  return [=](Backend& backend, Results& /*results*/) {
    const auto scratch = backend.threadScratch<std::int8_t>(values.columns);
    backend.pool.forRows(values.rows, values.columns, [&](Index row, int thread) {
      const std::int8_t* own = scratch[thread];
      backend.kernels.roundRow(grids.at(row), values.row(row), values.columns, rounded.row(row), scratch[thread]);
      writeBitRow(values.columns, bits, codes + row * rowBytes, [&](Index i) { return own[i] + 128; });
    });
  };
}

}  // namespace

JobTable trainingJobs() {
  return {{"sumOfSquares", sumOfSquares},
          {"adamStep", adamStep},
          {"measureRows", measureRows},
          {"roundToRowGrids", roundToRowGrids}};
}

}  // namespace lowbit
