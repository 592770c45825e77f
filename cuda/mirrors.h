// Turns a job's addresses on the host into addresses on the device, and copies what is not there yet.
#pragma once

#include "cuda/runtime.h"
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
  Mirrors(Gpu& gpu, Allocations allocations);

  // Null stays null.
  template <class Element>
  Element* of(Element* host, Index count, Use use = Use::kRead) {
    return reinterpret_cast<Element*>(bytesOf(host, count * static_cast<Index>(sizeof(Element)), use));
  }

  Matrix of(const Matrix& host, Use use = Use::kRead);
  Weights of(const Weights& host);
  Transform of(const Transform& host, Index width);

  void uploadAll();
  // The stream must be idle.
  void yieldAll();

 private:
  std::uint8_t* bytesOf(const void* host, Index size, Use use);

  Gpu& gpu_;
  // By address.
  Allocations allocations_;
  std::vector<std::unique_lock<std::mutex>> locks_;
};

}  // namespace lowbit::cuda
