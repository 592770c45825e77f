#pragma once

#include <atomic>
#include <functional>

#include "lib/core/high_planes.h"
#include "lib/core/thread_pool.h"

namespace lowbit {

// What the CPU lends to a device that runs a plan.
struct Host {
  ThreadPool& pool;
  // Set when nobody is left to receive a result.
  const std::atomic<bool>& abandoned;
  // output += input times the high part of bit-split weights
  std::function<void(const HighPlanes&, const Matrix& input, const Matrix& output)> addLookups;
};

}  // namespace lowbit
