// Only for the architectures that have INT4 tensor cores. Few tokens wait for memory, and gain nothing from them.
#include "cuda/kernels/packed_product.cuh"

namespace lowbit::cuda {

void multiplyInt4(Gpu& gpu, const Tokens& tokens, std::span<const Target> targets) {
  launchTiles<Nibbles, 128>(gpu, tokens, targets);
}

}  // namespace lowbit::cuda
