#include "cpu/linear_algebra.h"

#include <algorithm>
#include <cmath>

#include "cpu/coarse_product.h"

namespace lowbit {
namespace {

// Whole panels, and whole tiles of every instruction set.
constexpr Index kBlockSide = 96;
constexpr Index kSquare = 16;

void pack(Backend& backend, decltype(Kernels::packPanels) kernel, const Matrix& input, float scale, float* packed) {
  backend.pool.forRanges(input.columns, kBlockSide, [&](Index first, Index end, int /*thread*/) {
    kernel(input.columnRange(first, end - first), scale, packed + first * input.rows);
  });
}

void prefetch(const Matrix& tile) {
  for (Index row = 0; row < tile.rows; row++) {
    for (Index column = 0; column < tile.columns; column += 16) __builtin_prefetch(tile.row(row) + column, 1);
  }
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
  const Kernels& kernels = backend.kernels;
  const Matrix& output = product.output;
  if (product.coarse && gainsByCoarseness(backend, output.rows, product.right.rows, output.columns))
    return multiplyCoarsely(backend, product);
  const Index tileRows = kernels.floatTileRows;
  const Index paddedRows = product.transposeLeft ? roundUp(output.rows, tileRows) : 0;
  const Index paddedColumns = roundUp(output.columns, kPanelRows);
  const Index deepest = lesser(kPackedDepth, product.right.rows);
  auto* panels = backend.operands.reserve<float>((paddedColumns + paddedRows) * deepest);
  float* tiles = panels + paddedColumns * deepest;
  const Index blocksAcross = ceilDiv(output.columns, kBlockSide);

  for (Index first = 0; first < product.right.rows && !backend.abandoned; first += kPackedDepth) {
    const Index depth = lesser(kPackedDepth, product.right.rows - first);
    pack(backend, kernels.packPanels, product.right.rowRange(first, depth), product.scale, panels);
    if (product.transposeLeft) pack(backend, kernels.packTiles, product.left.rowRange(first, depth), 1, tiles);
    backend.pool.forEach(ceilDiv(output.rows, kBlockSide) * blocksAcross, [&](Index block, int /*thread*/) {
      const Index top = block / blocksAcross * kBlockSide;
      const Index left = block % blocksAcross * kBlockSide;
      const Index bottom = lesser(top + kBlockSide, output.rows);
      for (Index column = left; column < lesser(left + kBlockSide, output.columns); column += kPanelRows) {
        const Matrix strip = output.columnRange(column, lesser(kPanelRows, output.columns - column));
        const auto tileAt = [&](Index row) { return strip.rowRange(row, lesser(tileRows, bottom - row)); };
        const Index start = product.lowerOnly ? greater(top, column / tileRows * tileRows) : top;
        for (Index row = start; row < bottom; row += tileRows) {
          if (row + tileRows < bottom) prefetch(tileAt(row + tileRows));
          PanelProduct<float> piece{tiles + row * depth,
                                    1,
                                    tileRows,
                                    panels + column * depth,
                                    depth,
                                    tileAt(row),
                                    product.accumulate || first > 0};
          if (!product.transposeLeft) {
            piece.left = product.left.row(row) + first;
            piece.leftRowStride = product.left.stride;
            piece.leftDepthStride = 1;
          }
          kernels.floatProduct(piece);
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
