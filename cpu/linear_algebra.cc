#include "cpu/linear_algebra.h"

#include <algorithm>
#include <cmath>

namespace lowbit {
namespace {

// A panel of this depth stays in the first-level cache while a tile's rows go past it.
constexpr Index kDepthBlock = 256;
constexpr Index kTileRows = Index{4} * kPanelRows;
constexpr Index kTileColumns = Index{8} * kPanelRows;
constexpr Index kSquare = 16;

// Writes [column / 32][row][32].
void packPanels(Backend& backend, const Matrix& input, float scale, float* panels) {
  backend.pool.forRanges(input.columns, kTileColumns, [&](Index first, Index end, int /*thread*/) {
    for (Index row = 0; row < input.rows; row++) {
      for (Index column = first; column < end; column += kPanelRows) {
        float* to = panels + column * input.rows + row * kPanelRows;
        const Index count = lesser(kPanelRows, end - column);
        backend.kernels.combine(scale, input.row(row) + column, 0, nullptr, to, count);
        std::fill(to + count, to + kPanelRows, 0.0F);
      }
    }
  });
}

// Calls body(row, column) for the columns below endColumn(row), a cache line of each side at a time.
template <class EndColumn, class Body>
void forSquares(Backend& backend, Index rows, const EndColumn& endColumn, const Body& body) {
  backend.pool.forRanges(rows, kSquare, [&](Index first, Index end, int /*thread*/) {
    for (Index left = 0; left < endColumn(end - 1); left += kSquare) {
      for (Index row = first; row < end; row++) {
        const Index right = lesser(left + kSquare, endColumn(row));
        for (Index column = left; column < right; column++) body(row, column);
      }
    }
  });
}

}  // namespace

void multiply(Backend& backend, const Product& product) {
  const Matrix& output = product.output;
  const Index paddedRows = product.transposeLeft ? roundUp(output.rows, kPanelRows) : 0;
  const Index paddedColumns = roundUp(output.columns, kPanelRows);
  auto* rightPanels = backend.operands.reserve<float>((paddedColumns + paddedRows) * kDepthBlock);
  float* leftPanels = rightPanels + paddedColumns * kDepthBlock;
  const Index tilesAcross = ceilDiv(output.columns, kTileColumns);

  for (Index first = 0; first < product.right.rows && !backend.abandoned; first += kDepthBlock) {
    const Index depth = lesser(kDepthBlock, product.right.rows - first);
    packPanels(backend, product.right.rowRange(first, depth), product.scale, rightPanels);
    if (product.transposeLeft) packPanels(backend, product.left.rowRange(first, depth), 1, leftPanels);
    backend.pool.forEach(ceilDiv(output.rows, kTileRows) * tilesAcross, [&](Index tile, int /*thread*/) {
      const Index top = tile / tilesAcross * kTileRows;
      const Index left = tile % tilesAcross * kTileColumns;
      for (Index row = top; row < lesser(top + kTileRows, output.rows); row += kPanelRows) {
        const Matrix rows = output.rowRange(row, lesser(kPanelRows, output.rows - row));
        const Index right =
            lesser(left + kTileColumns, product.lowerOnly ? lesser(row + 1, output.columns) : output.columns);
        for (Index column = left; column < right; column += kPanelRows) {
          PanelProduct<float> piece{leftPanels + row * depth,
                                    1,
                                    kPanelRows,
                                    rightPanels + column * depth,
                                    depth,
                                    rows.columnRange(column, lesser(kPanelRows, output.columns - column)),
                                    product.accumulate || first > 0};
          if (!product.transposeLeft) {
            piece.left = product.left.row(row) + first;
            piece.leftRowStep = product.left.stride;
            piece.leftDepthStep = 1;
          }
          backend.kernels.floatProduct(piece);
        }
      }
    });
  }
}

void transpose(Backend& backend, const Matrix& input, const Matrix& output) {
  if (input.data == output.data && input.rows == input.columns) {
    forSquares(
        backend, output.rows, [](Index row) { return row; },
        [&](Index row, Index column) { std::swap(output.row(row)[column], output.row(column)[row]); });
    return;
  }
  forSquares(
      backend, output.rows, [&](Index /*row*/) { return output.columns; },
      [&](Index row, Index column) { output.row(row)[column] = input.row(column)[row]; });
}

void mirrorLower(Backend& backend, const Matrix& square) {
  forSquares(
      backend, square.rows, [](Index row) { return row; },
      [&](Index row, Index column) { square.row(column)[row] = square.row(row)[column]; });
}

bool factorBlock(const Matrix& block) {
  const Index size = block.rows;
  std::vector<double> rest(size * size);
  for (Index row = 0; row < size; row++) std::copy_n(block.row(row), row + 1, &rest[row * size]);
  for (Index last = size - 1; last >= 0; last--) {
    double* pivotRow = &rest[last * size];
    if (!std::isfinite(pivotRow[last]) || pivotRow[last] <= 0) return false;
    const double pivot = std::sqrt(pivotRow[last]);
    for (Index column = 0; column < size; column++) {
      pivotRow[column] /= pivot;
      block.row(last)[column] = static_cast<float>(pivotRow[column]);
    }
    for (Index row = 0; row < last; row++) {
      for (Index column = 0; column <= row; column++) rest[row * size + column] -= pivotRow[row] * pivotRow[column];
    }
  }
  return true;
}

}  // namespace lowbit
