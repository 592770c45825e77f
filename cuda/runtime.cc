#include "cuda/runtime.h"

#include "lib/core/failure.h"

namespace lowbit::cuda {

void check(cudaError_t status, const char* doing) {
  if (status == cudaSuccess) return;
  // The runtime would otherwise report it again after the next launch.
  cudaGetLastError();
  throw Failure(status == cudaErrorMemoryAllocation ? "OUT_OF_MEMORY" : "DEVICE_FAILED",
                std::string("CUDA failed while ") + doing + ": " + cudaGetErrorString(status) +
                    ". The device \"cpu\" does without it.");
}

Stream newStream() {
  cudaStream_t stream = nullptr;
  check(cudaStreamCreateWithFlags(&stream, cudaStreamNonBlocking), "making a stream");
  return Stream(stream);
}

Event newEvent() {
  cudaEvent_t event = nullptr;
  check(cudaEventCreateWithFlags(&event, cudaEventDisableTiming), "making an event");
  return Event(event);
}

cudaStream_t sharedStream() {
  // Memory may be freed after the statics have gone, so it is never destroyed.
  static cudaStream_t stream = newStream().release();
  return stream;
}

void* allocateOnDevice(Index bytes) {
  void* data = nullptr;
  check(cudaMalloc(&data, bytes), ("taking " + std::to_string(bytes) + " bytes of device memory").c_str());
  return data;
}

void* allocatePinned(Index bytes) {
  void* data = nullptr;
  check(cudaHostAlloc(&data, bytes, cudaHostAllocDefault), ("pinning " + std::to_string(bytes) + " bytes").c_str());
  return data;
}

}  // namespace lowbit::cuda
