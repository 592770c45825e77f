// Keeps threads near their memory. These are only requests: where the system refuses, all still works.
#pragma once

#include <vector>

#include "lib/core/matrix.h"

namespace lowbit {

constexpr Index kMostCpus = 8192;

struct NumaNode {
  int id = 0;
  std::vector<std::int32_t> cpus;
};

// For the calling thread.
void stayOn(const NumaNode& node);

// Moves the pages that start inside `span`.
void moveTo(const NumaNode& node, ByteSpan span);

}  // namespace lowbit
