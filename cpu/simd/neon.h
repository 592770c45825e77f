// AArch64 NEON with the dot-product extension.
#pragma once

#define LOWBIT_ISA neon
#ifdef __clang__
#define LOWBIT_TARGET "dotprod"
#else
#define LOWBIT_TARGET "arch=armv8.2-a+dotprod"
#endif
#include "cpu/simd/aarch64.h"

namespace lowbit::neon {
constexpr const char* kName = "neon";
}  // namespace lowbit::neon
