// The CUDA runtime's objects, with owners and checks.
#pragma once

#include <cuda_runtime_api.h>

#include <memory>
#include <span>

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
void* allocateOnDevice(Index bytes);
void* allocatePinned(Index bytes);

template <auto kAllocate, auto kRelease>
class Growing {
 public:
  Index size() const { return size_; }
  std::uint8_t* data() const { return static_cast<std::uint8_t*>(data_.get()); }

  // Makes room for `count` elements. Growing loses the contents, once the work that uses them has ended.
  template <class Element>
  Element* reserve(Index count) {
    const Index needed = count * static_cast<Index>(sizeof(Element));
    if (needed > size_) {
      const Index grown = greater(needed, size_ + size_ / 4);
      if (data_) check(cudaDeviceSynchronize(), "waiting for its work");
      *this = {};
      data_.reset(kAllocate(grown));
      size_ = grown;
    }
    return static_cast<Element*>(data_.get());
  }

 private:
  std::unique_ptr<void, Releaser<kRelease>> data_;
  Index size_ = 0;
};

using Buffer = Growing<allocateOnDevice, cudaFree>;
using PinnedBuffer = Growing<allocatePinned, cudaFreeHost>;

// In either direction. Memory that is not pinned may be changed as soon as this returns.
void copyInTurn(void* to, const void* from, Index bytes, cudaStream_t stream);

// An engine's stream, and the working memory of its kernels. Each buffer has one user at a time.
struct Gpu {
  cudaStream_t stream() const { return owned.get(); }
  void wait() const { check(cudaStreamSynchronize(stream()), "running its kernels"); }

  template <class Element>
  const Element* upload(Buffer& buffer, std::span<const Element> values) const {
    auto* copy = buffer.reserve<Element>(std::ssize(values));
    copyInTurn(copy, values.data(), static_cast<Index>(values.size_bytes()), stream());
    return copy;
  }

  // Kernels report what is wrong with their input as bits of one word.
  unsigned* clearFlags();
  unsigned awaitFlags() const;

  Matrix stage(Index rows, Index columns) { return {staged.reserve<float>(rows * columns), rows, columns, columns}; }

  Stream owned = newStream();
  // Rows on their way into a product, or out of a table.
  Buffer staged;
  Buffer transformWork;
  Buffer prepared;
  Buffer nibbles;
  Buffer unpacked;
  Buffer codebooks;
  Buffer pulses;
  Buffer pyramidTable;
  Buffer pyramidRows;
  Buffer ranks;
  Buffer flags;
};

}  // namespace lowbit::cuda
