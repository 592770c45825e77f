#include "cpu/digit_product.h"

#include <algorithm>

namespace lowbit {

bool multipliesDigits(const LinearOp& op) {
  return !op.quantizer.grid && std::ranges::all_of(op.projections, [](const Projection& projection) {
    return projection.weights.format.integerKernel == IntegerKernel::kGroups && projection.weights.bits <= 4;
  });
}

void prepareDigits(const Kernels& kernels, const float* input, Index width, const PreparedRows& rows, Index token,
                   float* scratch) {
  constexpr Quantizer kToBytes{.grid = {.largest = 127}};
  float* rounded = scratch + width;
  for (Index row = kDigits * token;; row++, input = scratch) {
    kernels.prepareRow(input, width, kToBytes, rows, row);
    if (row % kDigits == kDigits - 1) return;
    std::copy_n(input, width, rounded);
    kernels.roundValues(rounded, width, kToBytes.grid, 1 / rows.scales[row], rows.scales[row]);
    kernels.combine(1, input, -1, rounded, scratch, width);
  }
}

void multiplyDigits(const Kernels& kernels, const PackedProduct& product) {
  const Index first = product.firstRow;
  const Index count = lesser(kStripRows, product.output.columns - first);
  // Only one strip of each row is written, so the rows may overlap.
  const Matrix parts{reinterpret_cast<float*>(product.scratch), kDigits * product.output.rows, product.output.columns,
                     kStripRows};
  kernels.integerProduct({.weights = product.weights,
                          .firstRow = first,
                          .input = product.input,
                          .firstToken = kDigits * product.firstToken,
                          .endToken = kDigits * product.endToken,
                          .output = parts});
  for (Index token = product.firstToken; token < product.endToken; token++) {
    float* sum = parts.row(kDigits * token + kDigits - 1) + first;
    for (Index digit = kDigits - 2; digit >= 0; digit--)
      kernels.combine(1, sum, 1, parts.row(kDigits * token + digit) + first, sum, count);
    if (product.bias != nullptr) kernels.combine(1, sum, 1, product.bias + first, sum, count);
    float* output = product.output.row(token) + first;
    kernels.combine(1, sum, 1, product.accumulate ? output : nullptr, output, count);
  }
}

}  // namespace lowbit
