#pragma once

#include <atomic>
#include <functional>

#include "lib/core/high_planes.h"
#include "lib/core/memory.h"
#include "lib/core/plan.h"
#include "lib/core/thread_pool.h"

namespace lowbit {

// Consecutive operations of a plan, and the rows that the step still has there.
struct Stretch {
  std::size_t first = 0;
  std::size_t end = 0;
  Index rows = 0;
};

// What the CPU lends to a device that runs a plan.
struct Host {
  ThreadPool& pool;
  // Set when nobody is left to receive a result.
  const std::atomic<bool>& abandoned;
  // output += input times the high part of bit-split weights
  std::function<void(const HighPlanes&, const Matrix& input, const Matrix& output)> addLookups;
  // On the slots that lie in the memory.
  std::function<void(const Plan&, const Step&, const Stretch&, Memory&)> runOperations;
};

}  // namespace lowbit
