// Linked before cpu/dispatch.cc, whose function it replaces.
#include "cpu/dispatch.h"

#include "cpu/self_check.h"

const std::vector<lowbit::Kernels>& lowbit::supportedKernels() {
  static const std::vector<Kernels> kSupported = [] {
    Kernels wrong = kAvx2Kernels;
    wrong.name = "wrong";
    wrong.integerProduct = [](const PackedProduct& product) {
      kAvx2Kernels.integerProduct(product);
      if (product.endToken > 40) product.output.row(40)[7] += 1;
    };
    std::vector all{kScalarKernels,    kAvx2Kernels,   wrong,       avxVnniKernels(),
                    avx512BwKernels(), kAvx512Kernels, amxKernels()};
    std::erase_if(all, [](const Kernels& kernels) { return !agreesWithScalarCode(kernels); });
    return all;
  }();
  return kSupported;
}
