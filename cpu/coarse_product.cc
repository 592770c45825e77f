#include "cpu/coarse_product.h"

namespace lowbit {

// With less, rounding the operands would take what the product saves.
bool gainsByCoarseness(const Backend& backend, Index rows, Index depth, Index columns) {
  return backend.kernels.coarse != nullptr && rows >= kCoarseLines && depth >= 256 && columns >= 2 * kCoarseLines;
}

void multiplyCoarsely(Backend& backend, const Product& product, Index panelStride) {
  const CoarseKernels& kernels = *backend.kernels.coarse;
  const Matrix& output = product.output;
  const Index tileRows = backend.kernels.floatTileRows;
  const Index tileColumns = 2 * backend.kernels.lanes;
  const Index blocksDown = ceilDiv(output.rows, kCoarseLines);
  const Index blocksAcross = ceilDiv(output.columns, kCoarseLines);
  // The right operand's lines follow the left one's.
  const Index firstRight = blocksDown * kCoarseLines;
  const Index lines = firstRight + blocksAcross * kCoarseLines;
  auto* scales = backend.operands.reserve<float>(lines * (1 + kPackedDepth / 2));

  for (Index first = 0; first < product.right.rows && !backend.abandoned; first += kPackedDepth) {
    const Index depth = lesser(kPackedDepth, product.right.rows - first);
    const Index pairs = ceilDiv(depth, 2);
    const auto linesFrom = [&](Index line) {
      return CoarseLines{reinterpret_cast<std::uint32_t*>(scales + lines) + line * pairs, scales + line};
    };
    backend.pool.forRanges(output.rows, kCoarseLines, [&](Index top, Index bottom, int /*thread*/) {
      if (product.transposeLeft) {
        kernels.packLeftColumns(product.left.rowRange(first, depth).columnRange(top, bottom - top), linesFrom(top));
      } else {
        kernels.packLeftRows(product.left.rowRange(top, bottom - top).columnRange(first, depth), linesFrom(top));
      }
    });
    backend.pool.forRanges(output.columns, kPanelRows, [&](Index left, Index right, int /*thread*/) {
      const Matrix panel =
          product.right.rowRange(first, depth).columnRange(left / kPanelRows * panelStride, right - left);
      kernels.packRightColumns(panel, linesFrom(firstRight + left));
    });
    backend.pool.forEach(blocksDown * blocksAcross, [&](Index block, int /*thread*/) {
      const Index top = block / blocksAcross * kCoarseLines;
      const Index left = block % blocksAcross * kCoarseLines;
      const Index bottom = lesser(top + kCoarseLines, output.rows);
      for (Index column = left; column < lesser(left + kCoarseLines, output.columns); column += tileColumns) {
        const Matrix strip = output.columnRange(column, lesser(tileColumns, output.columns - column));
        const Index start = product.lowerOnly ? greater(top, column / tileRows * tileRows) : top;
        for (Index row = start; row < bottom; row += tileRows) {
          const Matrix tile = strip.rowRange(row, lesser(tileRows, bottom - row));
          for (Index r = 0; r < tile.rows; r++) {
            __builtin_prefetch(tile.row(r), 1);
            __builtin_prefetch(tile.row(r) + tile.columns - 1, 1);
          }
          kernels.tile(linesFrom(row), linesFrom(firstRight + column), pairs, product.scale, tile,
                       product.accumulate || first > 0);
        }
      }
    });
  }
}

}  // namespace lowbit
