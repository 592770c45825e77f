// Rows that are one exact sum of INT8 products, with the CPU's bits.
#include "cuda/kernels/packed_product.cuh"

namespace lowbit::cuda {

void multiplyInt8(Gpu& gpu, const Tokens& tokens, std::span<const Target> targets) {
  const Decoding decoding = targets.front().layer.decoding;
  if (decoding == Decoding::kTrellis) return launchProducts<PlainBytes<Trellis>>(gpu, tokens, targets);
  if (decoding == Decoding::kCodebook) return launchProducts<PlainBytes<Codebook>>(gpu, tokens, targets);
  launchProducts<WidenedCodes>(gpu, tokens, targets);
}

}  // namespace lowbit::cuda
