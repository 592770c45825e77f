#pragma once

#include "lib/core/constants.h"

namespace lowbit {

// What stays on the CPU of a model that a device runs.
struct Placement {
  bool cpuExperts = false;
  // The last decoder layers, and with them the head.
  Index cpuLayers = 0;
};

}  // namespace lowbit
