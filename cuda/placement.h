// Which of a plan's operations stay on the CPU, and with them their weights.
#pragma once

#include "cuda/mirrors.h"
#include "lib/core/placement.h"
#include "lib/core/plan.h"

namespace lowbit::cuda {

// All from this one on run on the CPU.
std::size_t firstOnCpu(const Plan& plan, const Placement& placement);

// Moves the weights that the device will read. The host keeps only those that the CPU will.
void moveWeights(Mirrors& mirrors, const Plan& plan, const Placement& placement);

}  // namespace lowbit::cuda
