// The CUDA runtime's objects, with owners and checks.
#pragma once

#include <cuda_runtime_api.h>

#include <memory>

#include "lib/core/matrix.h"

namespace lowbit::cuda {

// Throws OUT_OF_MEMORY or DEVICE_FAILED. `doing` completes "CUDA failed while ...".
void check(cudaError_t status, const char* doing);

// A destructor has nobody to tell. A fault that matters is sticky, and fails the next call too.
template <auto kRelease>
struct Releaser {
  template <class Handle>
  void operator()(Handle handle) const {
    if (kRelease(handle) != cudaSuccess) cudaGetLastError();
  }
};

using Stream = std::unique_ptr<CUstream_st, Releaser<cudaStreamDestroy>>;
using Event = std::unique_ptr<CUevent_st, Releaser<cudaEventDestroy>>;

Stream newStream();
Event newEvent();

// All engines share it, so whatever follows a job comes after its work, and no job has to end with a wait.
cudaStream_t sharedStream();

void* allocateOnDevice(Index bytes);
void* allocatePinned(Index bytes);

template <auto kFree>
cudaError_t freeAfterUse(void* data) {
  const cudaError_t waited = cudaStreamSynchronize(sharedStream());
  const cudaError_t freed = kFree(data);
  return waited == cudaSuccess ? freed : waited;
}

}  // namespace lowbit::cuda
