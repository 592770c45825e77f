#include <algorithm>
#include <cmath>

#include "cpu/linear_algebra.h"
#include "lib/addon/jobs.h"

namespace lowbit {
namespace {

constexpr Index kColumnGrain = 256;

Work wherever(Work onCpu, const std::function<void(Device&)>& onDevice) {
  onCpu.followsOperands = true;
  return offloaded(std::move(onCpu), onDevice);
}

// Widens stored floats. F32 may stay in place.
Work decodeFloats(const Arguments& arguments) {
  const int type = arguments.choice("dtype", {"F32", "F16", "BF16"});
  const Matrix output = arguments.matrix("output");
  const Index rowBytes = output.columns * (type == 0 ? 4 : 2);
  const std::uint8_t* input = arguments.bytes("input", output.rows * rowBytes);
  return [=](Backend& backend, Results& /*results*/) {
    backend.pool.forRows(output.rows, output.columns, [&](Index row, int /*thread*/) {
      const std::uint8_t* from = input + row * rowBytes;
      float* to = output.row(row);
      if (type == 0) std::memmove(to, from, rowBytes);
      for (Index i = 0; type != 0 && i < output.columns; i++) {
        std::uint16_t bits = 0;
        std::memcpy(&bits, from + i * 2, 2);
        to[i] = type == 1 ? fromHalf({bits}) : fromBfloat(bits);
      }
    });
  };
}

Work countFaults(const Arguments& arguments) {
  const Matrix matrix = arguments.matrix("matrix");
  return [=](Backend& backend, Results& results) {
    std::atomic<Index> faults{0};
    backend.pool.forRows(matrix.rows, matrix.columns, [&](Index row, int /*thread*/) {
      if (!std::isfinite(backend.kernels.largestMagnitude(matrix.row(row), matrix.columns))) faults++;
    });
    results.push_back(static_cast<double>(faults));
  };
}

Work combine(const Arguments& arguments) {
  const Matrix output = arguments.matrix("output");
  const Matrix x = arguments.matrix("x", output.rows, output.columns);
  const Matrix y = arguments.optionalMatrix("y", output.rows, output.columns);
  const float a = arguments.number("a");
  const float b = y ? arguments.number("b") : 0;
  const Work onCpu = [=](Backend& backend, Results& /*results*/) {
    backend.pool.forRows(output.rows, output.columns, [&](Index row, int /*thread*/) {
      backend.kernels.combine(a, x.row(row), b, y ? y.row(row) : nullptr, output.row(row), output.columns);
    });
  };
  return wherever(onCpu, [=](Device& device) { device.combine(a, x, b, y, output); });
}

Work multiplyElements(const Arguments& arguments) {
  const Matrix values = arguments.matrix("values");
  const Matrix factors = arguments.matrix("factors", values.rows, values.columns);
  return [=](Backend& backend, Results& /*results*/) {
    backend.pool.forRows(values.rows, values.columns, [&](Index row, int /*thread*/) {
      backend.kernels.multiply(values.row(row), factors.row(row), values.row(row), values.columns);
    });
  };
}

Work clear(const Arguments& arguments) {
  const Matrix values = arguments.matrix("values");
  const Work onCpu = [=](Backend& backend, Results& /*results*/) {
    backend.pool.forRows(values.rows, values.columns,
                         [&](Index row, int /*thread*/) { std::fill_n(values.row(row), values.columns, 0.0F); });
  };
  return wherever(onCpu, [=](Device& device) { device.combine(0, {}, 0, {}, values); });
}

// output[i][j] = input[rows[i]][columns[j]]; without `columns`, whole rows.
Work gather(const Arguments& arguments) {
  const Matrix input = arguments.matrix("input");
  auto rows = arguments.integers("rows", 0, input.rows - 1);
  auto columns = arguments.integers("columns", 0, input.columns - 1);
  const Matrix output =
      arguments.matrix("output", std::ssize(rows), columns.empty() ? input.columns : std::ssize(columns));
  const Work onCpu = [=](Backend& backend, Results& /*results*/) {
    backend.pool.forRows(output.rows, output.columns, [&](Index row, int /*thread*/) {
      const float* from = input.row(rows[row]);
      float* to = output.row(row);
      if (columns.empty()) std::memmove(to, from, output.columns * sizeof(float));
      for (const Index column : columns) *to++ = from[column];
    });
  };
  return wherever(onCpu, [=](Device& device) { device.gather(input, rows, columns, output); });
}

Work transposeJob(const Arguments& arguments) {
  const Matrix input = arguments.matrix("input");
  const Matrix output = arguments.matrix("output", input.columns, input.rows);
  const Work onCpu = [=](Backend& backend, Results& /*results*/) { transpose(backend, input, output); };
  return wherever(onCpu, [=](Device& device) { device.transpose(input, output, false); });
}

Matrix squareMatrix(const Arguments& arguments, const char* name, Index largest) {
  const Matrix square = arguments.matrix(name);
  require(square.rows == square.columns && square.rows <= largest, "a square matrix within the size limit");
  return square;
}

Work mirrorJob(const Arguments& arguments) {
  const Matrix square = squareMatrix(arguments, "matrix", kLargestDimension);
  const Work onCpu = [=](Backend& backend, Results& /*results*/) { mirrorLower(backend, square); };
  return wherever(onCpu, [=](Device& device) { device.transpose(square, square, true); });
}

Work multiplyJob(const Arguments& arguments) {
  Product product{.right = arguments.matrix("right"),
                  .output = arguments.matrix("output"),
                  .transposeLeft = arguments.flag("transposeLeft"),
                  .accumulate = arguments.flag("accumulate"),
                  .lowerOnly = arguments.flag("lowerOnly"),
                  .scale = arguments.has("scale") ? arguments.number("scale") : 1,
                  .coarse = arguments.flag("coarse")};
  require(product.right.columns == product.output.columns, "the output to be as wide as the right operand");
  product.left = product.transposeLeft ? arguments.matrix("left", product.right.rows, product.output.rows)
                                       : arguments.matrix("left", product.output.rows, product.right.rows);
  return offloaded([=](Backend& backend, Results& /*results*/) { multiply(backend, product); },
                   [=](Device& device) { device.multiply(product); });
}

Work factorJob(const Arguments& arguments) {
  const Matrix block = squareMatrix(arguments, "block", kLongestSpan);
  return {[=](Backend& /*backend*/, Results& results) { results.push_back(factorBlock(block) ? 1 : 0); },
          [=](Device& device, Backend& /*backend*/, Results& results) {
            results.push_back(device.factorBlock(block) ? 1 : 0);
          }};
}

// Runs body(kernels, first column, count) on ranges of columns.
template <class Body>
Work byColumns(Index columns, Body body) {
  return [=](Backend& backend, Results& /*results*/) {
    backend.pool.forRanges(columns, kColumnGrain,
                           [&](Index first, Index end, int /*thread*/) { body(backend.kernels, first, end - first); });
  };
}

Work solveTriangular(const Arguments& arguments) {
  const Matrix lower = squareMatrix(arguments, "lower", kLongestSpan);
  const Matrix values = arguments.matrix("values");
  const bool transposed = arguments.flag("transposed");
  require(values.rows == lower.rows, "a row of values for each row of the triangle");
  const Work onCpu = byColumns(values.columns, [=](const Kernels& kernels, Index first, Index count) {
    kernels.solveTriangular(lower, transposed, values.columnRange(first, count));
  });
  return offloaded(onCpu, [=](Device& device) { device.solveTriangular(lower, transposed, values); });
}

Work columnMagnitudes(const Arguments& arguments) {
  const Matrix input = arguments.matrix("input");
  float* largest = arguments.vector("largest", input.columns);
  return byColumns(input.columns, [=](const Kernels& kernels, Index first, Index count) {
    kernels.columnMagnitudes(input.columnRange(first, count), largest + first);
  });
}

Work columnDots(const Arguments& arguments) {
  const Matrix x = arguments.matrix("x");
  const Matrix y = arguments.matrix("y", x.rows, x.columns);
  float* dots = arguments.vector("dots", x.columns);
  return byColumns(x.columns, [=](const Kernels& kernels, Index first, Index count) {
    kernels.columnDots(x.columnRange(first, count), y.columnRange(first, count), dots + first);
  });
}

Work transformRows(const Arguments& arguments) {
  const Matrix values = arguments.matrix("values");
  const Transform transform = arguments.transform("transform", values.columns);
  const bool reverse = arguments.flag("reverse");
  require(transform.scales != nullptr, "a transform");
  const auto onCpu = [=](Backend& backend, Results& /*results*/) {
    const auto scratch = backend.threadScratch<float>(transform.scratchFloats());
    backend.pool.forRows(values.rows, values.columns, [&](Index row, int thread) {
      if (reverse) {
        backend.kernels.transformInReverse(transform, values.row(row), values.columns, scratch[thread]);
      } else {
        backend.kernels.transform(transform, values.row(row), values.row(row), values.columns, scratch[thread]);
      }
    });
  };
  return offloaded(onCpu, [=](Device& device) { device.transformRows(transform, reverse, values); });
}

}  // namespace

JobTable matrixJobs() {
  return {{"decode", decodeFloats},
          {"countFaults", countFaults},
          {"combine", combine},
          {"multiplyElements", multiplyElements},
          {"clear", clear},
          {"gather", gather},
          {"transpose", transposeJob},
          {"mirrorLower", mirrorJob},
          {"multiply", multiplyJob},
          {"factorBlock", factorJob},
          {"solveTriangular", solveTriangular},
          {"columnMagnitudes", columnMagnitudes},
          {"columnDots", columnDots},
          {"transformRows", transformRows}};
}

}  // namespace lowbit
