#include "cpu/dispatch.h"

#include "cpu/self_check.h"

#ifdef __x86_64__
#include <cpuid.h>
#endif
#ifdef __linux__
#include <sys/auxv.h>
#include <sys/syscall.h>
#include <unistd.h>
#elif defined(__APPLE__)
#include <sys/sysctl.h>
#endif

namespace lowbit {
namespace {

// For kernels that have not run on every processor that has their instructions.
[[maybe_unused]] void addIfRight(std::vector<Kernels>& supported, const Kernels& kernels) {
  if (agreesWithScalarCode(kernels)) supported.push_back(kernels);
}

#ifdef __x86_64__

// Older compilers cannot ask for the later extensions by name.
struct Cpuid {
  Cpuid(unsigned leaf, unsigned subleaf) { __get_cpuid_count(leaf, subleaf, &eax, &ebx, &ecx, &edx); }

  unsigned eax = 0;
  unsigned ebx = 0;
  unsigned ecx = 0;
  unsigned edx = 0;
};

// Linux saves the tiles only for a process that has asked.
bool mayUseTiles() {
#ifdef __linux__
  constexpr unsigned kTilesAndInt8 = 3U << 24;
  constexpr int kRequestPermission = 0x1023;
  constexpr int kTileData = 18;
  return (Cpuid(7, 0).edx & kTilesAndInt8) == kTilesAndInt8 &&
         syscall(SYS_arch_prctl, kRequestPermission, kTileData) == 0;
#else
  return false;
#endif
}

void addExtensions(std::vector<Kernels>& supported) {
  constexpr unsigned kAvxVnni = 1U << 4;
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma") || (Cpuid(1, 0).ecx & bit_F16C) == 0) return;
  supported.push_back(kAvx2Kernels);
  if (Cpuid(7, 0).eax > 0 && (Cpuid(7, 1).eax & kAvxVnni) != 0) addIfRight(supported, avxVnniKernels());
  if (!__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512bw") ||
      !__builtin_cpu_supports("avx512dq") || !__builtin_cpu_supports("avx512vl"))
    return;
  addIfRight(supported, avx512BwKernels());
  if (!__builtin_cpu_supports("avx512vnni")) return;
  addIfRight(supported, kAvx512Kernels);
  if (mayUseTiles()) addIfRight(supported, amxKernels());
}

#elif defined(__aarch64__) && defined(__linux__)

void addExtensions(std::vector<Kernels>& supported) {
  // Older headers lack HWCAP2_I8MM.
  constexpr unsigned kI8mm = 1U << 13;
  if ((getauxval(AT_HWCAP) & HWCAP_ASIMDDP) == 0) return;
  addIfRight(supported, kNeonKernels);
  if ((getauxval(AT_HWCAP2) & kI8mm) != 0) addIfRight(supported, i8mmKernels());
}

#elif defined(__aarch64__) && defined(__APPLE__)

// Every Mac with an Apple processor has the dot product.
void addExtensions(std::vector<Kernels>& supported) {
  addIfRight(supported, kNeonKernels);
  int hasI8mm = 0;
  std::size_t size = sizeof(hasI8mm);
  sysctlbyname("hw.optional.arm.FEAT_I8MM", &hasI8mm, &size, nullptr, 0);
  if (hasI8mm != 0) addIfRight(supported, i8mmKernels());
}

#else

void addExtensions(std::vector<Kernels>& /*supported*/) {}

#endif

}  // namespace

const std::vector<Kernels>& supportedKernels() {
  // Never freed, since engines may still run while the process ends.
  static const auto* const kSupported = [] {
    auto* supported = new std::vector<Kernels>{kScalarKernels};
    addExtensions(*supported);
    return supported;
  }();
  return *kSupported;
}

}  // namespace lowbit
