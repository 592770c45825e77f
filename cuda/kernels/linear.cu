// Chooses the kernels of a linear layer.
#include <algorithm>

#include "cuda/kernels/product.cuh"

namespace lowbit::cuda {
namespace {

// The CPU's byte shuffles want each piece of 16 bytes XORed with the one before. This undoes that.
__global__ void plainCodebooksKernel(const std::uint8_t* codebooks, int tableBytes, Index count, std::uint8_t* plain) {
  const Index at = threadIndex();
  if (at >= count) return;
  unsigned entry = 0;
  for (int back = 0; back <= (at & (min(tableBytes, 128) - 1)); back += 16) entry ^= codebooks[at - back];
  plain[at] = entry;
}

Index wideCodebookBytes(const Weights& weights) {
  return weights.format.hasCodebooks() && weights.codeBits() > 4 ? weights.bytes() - weights.codebookOffset() : 0;
}

bool sumsWholeRows(const Weights& weights) {
  const IntegerKernel kernel = weights.format.integerKernel;
  return kernel == IntegerKernel::kWholeRows || (kernel != IntegerKernel::kBlocks && weights.storedGroups() == 1);
}

bool fitsInt4(const Weights& weights) {
  return weights.bits <= 4 && weights.storedGroups() == 1 && weights.format.decoding == Decoding::kAffine;
}

Encoding encodingFor(int architecture, const LinearOp& op, std::span<const Weights> all, Index tokens) {
  const Format& format = all.front().format;
  if (!format.isPacked()) {
    const FloatType type = format.floatType;
    return type == FloatType::kSingle ? Encoding::kSingle
           : type == FloatType::kHalf ? Encoding::kHalf
                                      : Encoding::kBfloat;
  }
  // Groups of activations multiply their levels.
  const ScalarGrid grid = op.quantizer.groupSize == 0 && !op.quantizer.perSpan ? op.quantizer.grid : ScalarGrid{};
  if (op.integerInput && !op.quantizer.perSpan && std::ranges::all_of(all, sumsWholeRows)) {
    // From sm_90, INT4 instructions are emulated.
    const bool gainsByInt4 = architecture < 90 && tokens > kFewTokens && grid && grid.largest <= 7;
    return gainsByInt4 && std::ranges::all_of(all, fitsInt4) ? Encoding::kInt4 : Encoding::kInt8;
  }
  const bool fitsE4m3 = grid && grid.mantissaBits <= kE4m3MantissaBits && grid.largest * kE4m3Unit <= 448;
  return architecture >= 89 && format.decoding == Decoding::kE4m3 && fitsE4m3 ? Encoding::kE4m3 : Encoding::kBfloat;
}

void multiplyTargets(Gpu& gpu, const Tokens& tokens, std::span<const Target> targets) {
  switch (tokens.encoding) {
    case Encoding::kInt4:
      return multiplyInt4(gpu, tokens, targets);
    case Encoding::kInt8:
      return multiplyInt8(gpu, tokens, targets);
    case Encoding::kE4m3:
      return multiplyFp8(gpu, tokens, targets);
    case Encoding::kHalf:
    case Encoding::kBfloat:
      return multiplyShortFloats(gpu, tokens, targets);
    case Encoding::kSingle:
      for (const Target& target : targets) multiplySingles(tokens, target);
  }
}

}  // namespace

std::vector<Layer> layersOf(Gpu& gpu, std::span<const Weights> all) {
  Index total = 0;
  for (const Weights& weights : all) total += wideCodebookBytes(weights);
  auto* plain = gpu.codebooks.reserve<std::uint8_t>(total);
  std::vector<Layer> layers;
  for (const Weights& weights : all) {
    Layer& layer = layers.emplace_back(weights);
    const Index count = wideCodebookBytes(weights);
    if (count == 0) continue;
    launch(plainCodebooksKernel, threadForEach(count), layer.codebooks, 1 << weights.codeBits(), count, plain);
    layer.codebooks = std::exchange(plain, plain + count);
  }
  return layers;
}

void runLinear(Gpu& gpu, const LinearOp& op, const Prelude& prelude, const Matrix& input,
               std::span<const Matrix> outputs) {
  std::vector<Weights> all;
  for (const Projection& projection : op.projections) all.push_back(projection.weights);
  const Tokens tokens = prepareRows(gpu, op, prelude, input, encodingFor(gpu.architecture, op, all, input.rows));
  const std::vector<Layer> layers = layersOf(gpu, all);
  std::vector<Target> targets;
  for (std::size_t index = 0; index < layers.size(); index++) {
    const Projection& projection = op.projections[index];
    // Blocks of one launch must not write the same output.
    const bool mayOverlap = projection.accumulate || std::ranges::any_of(targets, [&](const Target& other) {
                              return other.output.data == outputs[index].data;
                            });
    if (!targets.empty() && (mayOverlap || targets.size() == kMostTargets))
      multiplyTargets(gpu, tokens, std::exchange(targets, {}));
    targets.push_back({layers[index], outputs[index], projection.bias, projection.accumulate});
  }
  multiplyTargets(gpu, tokens, targets);
}

}  // namespace lowbit::cuda
