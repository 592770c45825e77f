#include "cpu/self_check.h"

#include <algorithm>
#include <random>

#include "cpu/dispatch.h"
#include "cpu/linear.h"

namespace lowbit {
namespace {

constexpr Index kCheckedRows = 40;
constexpr Index kCheckedTokens = 49;

const Format& formatWith(IntegerKernel kernel) { return *std::ranges::find(kFormats, kernel, &Format::integerKernel); }

// Any codes are valid. The rest is filled so that levels fit their bytes, and scales are moderate.
Memory fillWeights(const Kernels& kernels, Weights& weights, std::minstd_rand& random) {
  Memory memory(weights.bytes());
  weights.data = memory.data();
  std::generate_n(weights.data, weights.bytes(), [&] { return random() >> 8; });
  std::for_each(weights.groupsOf(0), weights.data + weights.rowScaleOffset(),
                [&](std::uint8_t& byte) { byte = weights.format.hasBlocks() ? byte & 0x3f : (byte & 0xf0) | 8; });
  std::fill_n(weights.rowScales(), weights.rows, 1.0F);
  if (!weights.format.hasTrellis()) return memory;
  std::for_each_n(weights.trellisTables(), kTrellisTableBytes, [](std::uint8_t& entry) { entry &= 63; });
  for (Index row = 0; row < weights.rows && kernels.wrapping != nullptr; row += kPanelRows)
    kernels.wrapping->measureHeadroom(weights, row);
  return memory;
}

std::vector<float> productOf(const Kernels& kernels, const Weights& weights, const Matrix& input) {
  Backend backend(kernels, {});
  std::vector<float> output(input.rows * weights.rows);
  const LinearOp op{.quantizer = {.grid = {7, 127}}, .integerInput = true, .projections = {{weights}}};
  runLinear(backend, op, input, {{output.data(), input.rows, weights.rows, weights.rows}}, nullptr);
  return output;
}

bool agreesOn(const Kernels& kernels, Weights weights) {
  std::minstd_rand random(1);  // NOLINT(bugprone-random-generator-seed, cert-*): the check is always the same
  const Memory memory = fillWeights(kernels, weights, random);
  std::vector<float> values(kCheckedTokens * weights.columns);
  std::ranges::generate(values, [&] { return static_cast<float>(random() % 255) - 127; });
  const Matrix input{values.data(), kCheckedTokens, weights.columns, weights.columns};
  const std::vector<float> expected = productOf(kScalarKernels, weights, input);
  return std::ranges::all_of(std::initializer_list<Index>{1, 3, kCheckedTokens}, [&](Index tokens) {
    const std::vector<float> found = productOf(kernels, weights, input.rowRange(0, tokens));
    return std::equal(found.begin(), found.end(), expected.begin());
  });
}

}  // namespace

bool agreesWithScalarCode(const Kernels& kernels) {
  const BlockShape counted{.bits = 4, .spanColumns = kSlabColumns, .countBits = 8, .hasOffsets = true};
  return agreesOn(kernels, {formatWith(IntegerKernel::kWholeRows), 4, kCheckedRows, 96, 1}) &&
         agreesOn(kernels, {formatWith(IntegerKernel::kTrellis), 4, kCheckedRows, 96, 3}) &&
         agreesOn(kernels, {.format = formatWith(IntegerKernel::kBlocks),
                            .bits = 4,
                            .rows = kCheckedRows,
                            .columns = kSlabColumns,
                            .groupChunks = kSlabColumns / kChunkColumns,
                            .block = counted});
}

}  // namespace lowbit
