// AMX's instructions, beside AVX-512's. A tile is one of eight registers, here always of 16 rows of 64 bytes.
#pragma once

#include "cpu/simd/avx512.h"

LOWBIT_BEGIN_ISA

// `settings` is the 64 bytes that LDTILECFG reads.
LOWBIT_INLINE void configureTiles(const void* settings) { asm volatile("ldtilecfg (%0)" ::"r"(settings) : "memory"); }

// Spares the system 8 KiB at each switch of threads.
LOWBIT_INLINE void releaseTiles() { asm volatile("tilerelease" ::: "memory"); }

template <int kTile>
LOWBIT_INLINE void clearTile() {
  asm volatile("tilezero %%tmm%c0" ::"i"(kTile));
}

template <int kTile>
LOWBIT_INLINE void loadTile(const void* from, std::int64_t stride) {
  asm volatile("tileloadd (%1,%2,1), %%tmm%c0" ::"i"(kTile), "r"(from), "r"(stride) : "memory");
}

template <int kTile>
LOWBIT_INLINE void storeTile(void* to, std::int64_t stride) {
  asm volatile("tilestored %%tmm%c0, (%1,%2,1)" ::"i"(kTile), "r"(to), "r"(stride) : "memory");
}

// sums[m][n] += the sum over k of signed quad [m][k] . unsigned quad [k][n]
template <int kSums, int kSigned, int kUnsigned>
LOWBIT_INLINE void multiplyTiles() {
  asm volatile("tdpbsud %%tmm%c2, %%tmm%c1, %%tmm%c0" ::"i"(kSums), "i"(kSigned), "i"(kUnsigned));
}

LOWBIT_END_ISA
