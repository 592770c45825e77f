// Kernels of one warp, whose counts can be worked out by hand.
#include <cstdint>

#include "check.h"

extern "C" {

__global__ void copyWide(const uint4* from, uint4* to) { to[threadIdx.x] = from[threadIdx.x]; }

__global__ void copyStrided(const int* from, int* to) { to[threadIdx.x] = from[16 * threadIdx.x]; }

__global__ void readTwiceAndReadBack(const volatile int* from, volatile int* to) {
  to[threadIdx.x] = from[0] + from[0];
  to[32 + threadIdx.x] = to[threadIdx.x];
}

// Only the read has the stride.
#define READ_SHARED(name, Element, stride)          \
  __global__ void name(Element* to) {               \
    __shared__ Element values[32 * 33];             \
    values[threadIdx.x] = to[threadIdx.x];          \
    __syncwarp();                                   \
    to[threadIdx.x] = values[threadIdx.x * stride]; \
  }
READ_SHARED(broadcast, int, 0)
READ_SHARED(everyOther, int, 2)
READ_SHARED(column, int, 32)
READ_SHARED(paddedColumn, int, 33)
READ_SHARED(wideRow, uint4, 1)
READ_SHARED(wideColumn, uint4, 8)

__global__ void multiplyThrice(int* to) {
  int sums[4] = {};
  for (int round = 0; round < 3; round++) {
    asm volatile("mma.sync.aligned.m16n8k32.row.col.s32.s8.s8.s32 {%0,%1,%2,%3}, {%4,%4,%4,%4}, {%4,%4}, {%0,%1,%2,%3};"
                 : "+r"(sums[0]), "+r"(sums[1]), "+r"(sums[2]), "+r"(sums[3])
                 : "r"(threadIdx.x));
  }
  to[threadIdx.x] = sums[0];
}

// A loop of three instructions.
__global__ void countDown(int rounds) {
  asm volatile("{ .reg .pred more; again: sub.s32 %0, %0, 1; setp.gt.s32 more, %0, 0; @more bra again; }"
               : "+r"(rounds));
}

__global__ void takeTurns(unsigned* turns) { turns[1 + atomicAdd(turns, 1)] = blockIdx.x; }
}

int main() {
  auto* wide = allocate<uint4>(256);
  auto* words = reinterpret_cast<int*>(wide);
  copyWide<<<1, 32>>>(wide, wide + 128);
  copyStrided<<<1, 32>>>(words, words + 512);
  readTwiceAndReadBack<<<1, 32>>>(words, words + 512);
  for (auto* kernel : {broadcast, everyOther, column, paddedColumn, multiplyThrice}) kernel<<<1, 32>>>(words);
  for (auto* kernel : {wideRow, wideColumn}) kernel<<<1, 32>>>(wide);
  for (const int rounds : {1, 101}) countDown<<<2, 64>>>(rounds);
  auto* turns = upload(std::vector<unsigned>(13));
  takeTurns<<<12, 1>>>(turns);
  const auto order = download(turns + 1, 12);
  for (const unsigned block : order) std::printf("%u ", block);
}
