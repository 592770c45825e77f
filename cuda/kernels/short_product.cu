// Float activations, float scales of groups, and weights of 16 bits. Sums are FP32.
#include "cuda/kernels/packed_product.cuh"

namespace lowbit::cuda {

void multiplyShortFloats(Gpu& gpu, const Tokens& tokens, std::span<const Target> targets) {
  const Decoding decoding = targets.front().layer.decoding;
  if (tokens.encoding == Encoding::kHalf) return launchProducts<ShortFloats<Encoding::kHalf>>(gpu, tokens, targets);
  if (decoding == Decoding::kFloat) return launchProducts<ShortFloats<Encoding::kBfloat>>(gpu, tokens, targets);
  if (decoding == Decoding::kTrellis) return launchProducts<Levels<Trellis>>(gpu, tokens, targets);
  if (decoding == Decoding::kCodebook) return launchProducts<Levels<Codebook>>(gpu, tokens, targets);
  launchProducts<Levels<Codes>>(gpu, tokens, targets);
}

}  // namespace lowbit::cuda
