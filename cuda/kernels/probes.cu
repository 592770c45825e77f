// Work of a known size, for the caller to time. Results reach memory only under a condition that the compiler
// cannot rule out.
#include "cuda/kernels/common.cuh"

namespace lowbit::cuda {
namespace {

constexpr unsigned kTrialWord = 0x6c6f7762;
constexpr int kLoadsInFlight = 8;
// Independent sums, enough to hide the latency of either instruction.
constexpr int kChains = 8;
constexpr int kSpinRounds = 1024;

__global__ void trialKernel(unsigned* word) { *word = kTrialWord; }

__global__ void readKernel(const uint4* data, Index count, unsigned* sink) {
  unsigned seen = 0;
#pragma unroll
  for (int i = 0; i < kLoadsInFlight; i++) {
    const Index at = (Index{blockIdx.x} * kLoadsInFlight + i) * kBlockThreads + threadIdx.x;
    const uint4 words = at < count ? data[at] : uint4{};
    seen ^= words.x ^ words.y ^ words.z ^ words.w;
  }
  if (seen == kTrialWord) *sink = seen;
}

__global__ void spinIntegersKernel(unsigned* sink) {
  int sums[kChains][4] = {};
#pragma unroll 1
  for (int round = 0; round < kSpinRounds; round++) {
#pragma unroll
    for (auto& sum : sums) {
      asm volatile(
          "mma.sync.aligned.m16n8k32.row.col.s32.s8.s8.s32 {%0, %1, %2, %3}, {%4, %4, %4, %4}, {%4, %4}, {%0, %1, %2, "
          "%3};"
          : "+r"(sum[0]), "+r"(sum[1]), "+r"(sum[2]), "+r"(sum[3])
          : "r"(threadIdx.x));
    }
  }
  unsigned seen = 0;
#pragma unroll
  for (auto& sum : sums) seen += sum[0] + sum[1] + sum[2] + sum[3];
  if (seen == kTrialWord) *sink = seen;
}

__global__ void spinFloatsKernel(float factor, unsigned* sink) {
  float sums[kChains];
#pragma unroll
  for (int i = 0; i < kChains; i++) sums[i] = threadIdx.x + i;
#pragma unroll 16
  for (int round = 0; round < kSpinRounds; round++) {
#pragma unroll
    for (float& sum : sums) sum = fmaf(sum, factor, factor);
  }
  float seen = 0;
#pragma unroll
  for (const float sum : sums) seen += sum;
  if (seen < 0) *sink = 1;
}

}  // namespace

bool runsKernels(Gpu& gpu) {
  launch(trialKernel, {1, 1}, gpu.clearFlags());
  return gpu.awaitFlags() == kTrialWord;
}

void readMemory(Gpu& gpu, ByteSpan span) {
  require(reinterpret_cast<std::uintptr_t>(span.data) % sizeof(uint4) == 0, "aligned bytes");
  const Index count = span.size / sizeof(uint4);
  launch(readKernel, {ceilDiv(count, kLoadsInFlight * kBlockThreads)}, reinterpret_cast<const uint4*>(span.data), count,
         gpu.clearFlags());
}

double spin(Gpu& gpu, bool integers, Index tasks) {
  const double instructions = static_cast<double>(tasks) * (kBlockThreads / kWarp) * kSpinRounds * kChains;
  if (integers) {
    launch(spinIntegersKernel, {tasks}, gpu.clearFlags());
  } else {
    launch(spinFloatsKernel, {tasks}, 0.5F, gpu.clearFlags());
  }
  return 2 * instructions * (integers ? 16 * 8 * 32 : kWarp);
}

}  // namespace lowbit::cuda
