#include "cpu/dispatch.h"

#ifdef __x86_64__
#include <cpuid.h>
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
#endif
  return supported;
}

}  // namespace lowbit
