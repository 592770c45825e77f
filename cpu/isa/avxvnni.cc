#include "cpu/simd/avxvnni.h"

#include "cpu/dispatch.h"
#include "cpu/kernels/coarse_product.h"
#include "cpu/kernels/quad_groups.h"
#include "cpu/kernels/quad_probe.h"
#include "cpu/kernels/row_product.h"
// It needs addGroup.
#include "cpu/kernels/block_product.h"

LOWBIT_BEGIN_ISA

// Each format takes long to compile, so the rarer ones keep AVX2's kernels.
inline void integerProduct(const PackedProduct& product) {
  switch (product.weights->format.integerKernel) {
    case IntegerKernel::kWholeRows:
      return withBits(product.weights->bits, [&](auto bits) { rowProduct<Widener<decltype(bits)::value>>(product); });
    case IntegerKernel::kTrellis:
      return withTrellis(*product.weights,
                         [&](auto unpacker) { rowProduct<typename decltype(unpacker)::type>(product); });
    case IntegerKernel::kBlocks:
      return blockProduct(product);
    case IntegerKernel::kNone:
    case IntegerKernel::kGroups:
    case IntegerKernel::kLookup:
      return kAvx2Kernels.integerProduct(product);
  }
}

LOWBIT_END_ISA

lowbit::Kernels lowbit::avxVnniKernels() {
  Kernels kernels = kAvx2Kernels;
  kernels.name = avxvnni::kName;
  kernels.wrapping = nullptr;
  kernels.coarse = &avxvnni::kCoarseKernels;
  kernels.integerProduct = avxvnni::integerProduct;
  kernels.spinIntegers = avxvnni::spinIntegers;
  return kernels;
}
