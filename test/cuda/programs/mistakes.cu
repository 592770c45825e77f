// Small programs that are right as they stand. The argument names one mistake to make in them.
#include <numeric>
#include <string>

#include "check.h"

constexpr int kThreads = 64;

struct Mistakes {
  bool barrier;
  bool warpBarrier;
  bool divergence;
  bool copyWait;
  int globalOffset;
  int sharedOffset;
  int misalignment;
};

// Reverses its input twice in shared memory, and then swaps neighbours twice.
__global__ void shuffleAround(const int* input, int* output, Mistakes mistakes) {
  __shared__ int first[kThreads];
  __shared__ int second[kThreads];
  const int own = static_cast<int>(threadIdx.x);
  asm volatile(
      "cp.async.ca.shared.global [%0], [%1], 4;" ::"r"(static_cast<unsigned>(__cvta_generic_to_shared(first + own))),
      "l"(input + own + mistakes.globalOffset));
  if (!mistakes.copyWait) asm volatile("cp.async.wait_all;" ::: "memory");
  if (mistakes.divergence && own == 5) return;
  __syncthreads();
  second[kThreads - 1 - own + mistakes.sharedOffset] = first[own];
  if (!mistakes.barrier) __syncthreads();
  first[own ^ 1] = second[own];
  if (!mistakes.warpBarrier) __syncwarp();
  *reinterpret_cast<int*>(reinterpret_cast<char*>(output + ((kThreads - 1 - own) ^ 1)) + mistakes.misalignment) =
      first[own];
}

__global__ void readPerformanceCounter() { asm volatile("pmevent 1;"); }

int main(int /*count*/, char** arguments) {
  const auto makes = [&](const char* mistake) { return std::string(arguments[1]) == mistake; };
  const Mistakes mistakes{makes("no barrier"),           makes("no warp barrier"),      makes("divergent barrier"),
                          makes("no wait for cp.async"), makes("global index") ? 1 : 0, makes("shared index") ? 1 : 0,
                          makes("misaligned") ? 2 : 0};
  constexpr std::size_t kBytes = kThreads * sizeof(int);
  int* host = nullptr;
  check(cudaMallocHost(&host, kBytes));
  std::iota(host, host + kThreads, 0);
  const std::vector<int> expected(host, host + kThreads);
  int* input = allocate<int>(makes("too much memory") ? std::size_t{1} << 30 : kThreads);
  int* output = allocate<int>(kThreads);
  cudaStream_t copies = nullptr;
  cudaStream_t work = nullptr;
  cudaEvent_t copied = nullptr;
  for (cudaStream_t* stream : {&copies, &work}) check(cudaStreamCreateWithFlags(stream, cudaStreamNonBlocking));
  check(cudaEventCreateWithFlags(&copied, cudaEventDisableTiming));

  if (!makes("fresh memory")) check(cudaMemcpyAsync(input, host, kBytes, cudaMemcpyHostToDevice, copies));
  check(cudaEventRecord(copied, copies));
  if (makes("pinned memory reused")) host[3] = 99;
  if (!makes("no wait for the event")) check(cudaStreamWaitEvent(work, copied));
  if (makes("freed memory")) check(cudaFree(input));
  if (makes("unknown instruction")) readPerformanceCounter<<<1, 1>>>();
  const dim3 grid(1, makes("too many blocks") ? 65'536 : 1);
  shuffleAround<<<grid, makes("too many threads") ? 1025 : kThreads, makes("too much shared memory") ? 48 << 10 : 0,
                  work>>>(input, output, mistakes);
  check(cudaGetLastError());
  int* result = nullptr;
  check(cudaMallocHost(&result, kBytes));
  check(cudaMemcpyAsync(result, output, kBytes, cudaMemcpyDeviceToHost, work));
  if (!makes("no wait for the stream")) check(cudaStreamSynchronize(work));
  expect(std::vector<int>(result, result + kThreads) == expected, "the result");

  for (cudaStream_t stream : {copies, work}) check(cudaStreamDestroy(stream));
  check(cudaEventDestroy(copied));
  check(cudaFreeHost(host));
  std::puts("ok");
}
