// The instructions that CUDA's C++ has no words for.
#pragma once

#include <cstdint>

namespace lowbit::cuda {

constexpr int kPieceBytes = sizeof(uint4);

__device__ inline unsigned sharedAddress(const void* pointer) { return __cvta_generic_to_shared(pointer); }

// From global to shared memory, past the registers and the L1 cache. A piece that is not there becomes zeros.
__device__ inline void fetchPiece(uint4* to, const void* from, bool isThere = true) {
  asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;" ::"r"(sharedAddress(to)), "l"(from),
               "r"(isThere ? kPieceBytes : 0)
               : "memory");
}

__device__ inline void endStage() { asm volatile("cp.async.commit_group;" ::: "memory"); }

// Waits until at most so many stages are on their way. The barrier shows each thread's pieces to the others, and says
// that all have finished with the stage before.
template <int kPending>
__device__ inline void awaitStage() {
  asm volatile("cp.async.wait_group %0;" ::"n"(kPending) : "memory");
  __syncthreads();
}

// The compiler may split a plain store of four words, which would meet in the banks.
__device__ inline void storePiece(void* to, uint4 words) {
  asm volatile("st.shared.v4.b32 [%0], {%1, %2, %3, %4};" ::"r"(sharedAddress(to)), "r"(words.x), "r"(words.y),
               "r"(words.z), "r"(words.w)
               : "memory");
}

// Four matrices of 8 by 8 halves. Lane 8 i + r names row r of matrix i.
__device__ inline uint4 loadMatrices(const uint4* row) {
  uint4 to;
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(to.x), "=r"(to.y), "=r"(to.z), "=r"(to.w)
               : "r"(sharedAddress(row))
               : "memory");
  return to;
}

__device__ inline uint4 loadTransposed(const uint4* row) {
  uint4 to;
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(to.x), "=r"(to.y), "=r"(to.z), "=r"(to.w)
               : "r"(sharedAddress(row))
               : "memory");
  return to;
}

// sums += left * right, for 16 rows, 8 columns, and 32 bytes of depth. Lane 4 g + t holds:
//
//   left    words t and t + 4 of the depth, each of rows g and g + 8
//   right   the same words of column g
//   sums    columns 2 t and 2 t + 1, of row g and then of row g + 8
#define LOWBIT_MMA(name, Sum, constraint, kind)                                                     \
  __device__ inline void name(Sum(&sums)[4], uint4 left, uint2 right) {                             \
    asm("mma.sync.aligned." kind " {%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};" \
        : constraint(sums[0]), constraint(sums[1]), constraint(sums[2]), constraint(sums[3])        \
        : "r"(left.x), "r"(left.y), "r"(left.z), "r"(left.w), "r"(right.x), "r"(right.y));          \
  }

LOWBIT_MMA(multiplyBytes, int, "+r", "m16n8k32.row.col.s32.u8.s8.s32")
LOWBIT_MMA(multiplyNibbles, int, "+r", "m16n8k64.row.col.s32.u4.s4.s32")
LOWBIT_MMA(multiplyHalves, float, "+f", "m16n8k16.row.col.f32.f16.f16.f32")
LOWBIT_MMA(multiplyBfloats, float, "+f", "m16n8k16.row.col.f32.bf16.bf16.f32")
LOWBIT_MMA(multiplyE4m3, float, "+f", "m16n8k32.row.col.f32.e4m3.e4m3.f32")

// Each of the four low nibbles picks one of eight bytes. One with bit 3 set gives eight copies of that byte's sign.
__device__ inline unsigned permuteOrSign(unsigned low, unsigned high, unsigned nibbles) {
  unsigned bytes;
  asm("prmt.b32 %0, %1, %2, %3;" : "=r"(bytes) : "r"(low), "r"(high), "r"(nibbles));
  return bytes;
}

__device__ inline unsigned halfPair(float low, float high) {
  unsigned pair;
  asm("cvt.rn.f16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
  return pair;
}

__device__ inline unsigned bfloatPair(float low, float high) {
  unsigned pair;
  asm("cvt.rn.bf16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
  return pair;
}

// From sm_89.
__device__ inline unsigned e4m3Pair(float low, float high) {
  std::uint16_t pair;
  asm("cvt.rn.satfinite.e4m3x2.f32 %0, %1, %2;" : "=h"(pair) : "f"(high), "f"(low));
  return pair;
}

__device__ inline float quickExp2(float value) {
  float power;
  asm("ex2.approx.ftz.f32 %0, %1;" : "=f"(power) : "f"(value));
  return power;
}

}  // namespace lowbit::cuda
