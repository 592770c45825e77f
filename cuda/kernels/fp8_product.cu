// Dual-precision weights, from sm_89. BF16 holds the same levels exactly, and stands in below that.
#include "cuda/kernels/packed_product.cuh"

namespace lowbit::cuda {

void multiplyFp8(Gpu& gpu, const Tokens& tokens, std::span<const Target> targets) {
  launchProducts<Levels<Codes, Encoding::kE4m3>>(gpu, tokens, targets);
}

}  // namespace lowbit::cuda
