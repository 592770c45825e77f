#include "cpu/dispatch.h"

#ifdef __x86_64__
#include <cpuid.h>
#elif defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#endif

namespace lowbit {

std::vector<const Kernels*> supportedKernels() {
  std::vector<const Kernels*> supported{&kScalarKernels};
#ifdef __x86_64__
  // Older compilers cannot ask for F16C by name.
  unsigned unused = 0;
  unsigned features = 0;
  __get_cpuid(1, &unused, &unused, &features, &unused);
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma") || (features & bit_F16C) == 0) return supported;
  supported.push_back(&kAvx2Kernels);
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512vnni")) {
    supported.push_back(&kAvx512Kernels);
  }
#elif defined(__aarch64__) && defined(__linux__)
  if ((getauxval(AT_HWCAP) & HWCAP_ASIMDDP) != 0) supported.push_back(&kNeonKernels);
#elif defined(__aarch64__) && defined(__APPLE__)
  // Every Mac with an Apple processor has the dot product.
  supported.push_back(&kNeonKernels);
#endif
  return supported;
}

}  // namespace lowbit
