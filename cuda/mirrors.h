// Turns a job's addresses on the host into addresses on the device, and copies what is not there yet.
#pragma once

#include "cuda/buffers.h"
#include "lib/core/allocation.h"
#include "lib/core/layout.h"
#include "lib/core/transform.h"

namespace lowbit::cuda {

enum class Use : std::uint8_t {
  kRead,
  kWrite,
  // The bytes live on the device alone, as a KV cache does.
  kOwn,
};

class Mirrors {
 public:
  // Holds the allocations until it ends.
  explicit Mirrors(Allocations allocations);

  // Null stays null.
  template <class Element>
  Element* of(Element* host, Index count, Use use = Use::kRead) {
    return reinterpret_cast<Element*>(bytesOf(host, count * static_cast<Index>(sizeof(Element)), use));
  }

  Matrix of(const Matrix& host, Use use = Use::kRead);
  Weights of(const Weights& host);
  Transform of(const Transform& host, Index width);

  // Copies a model's layer to the device for good. If it leaves the host, it comes back only when the host asks for it.
  void settle(const Weights& host, bool leavesHost);
  // Hands the allocation of this matrix to the host.
  void yield(const Matrix& host);
  void yieldAll();

 private:
  std::uint8_t* bytesOf(const void* host, Index size, Use use);

  // By address.
  Allocations allocations_;
  std::vector<std::unique_lock<std::mutex>> locks_;
};

}  // namespace lowbit::cuda
