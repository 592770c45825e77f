#pragma once

#include "cuda/experts.h"
#include "cuda/high_planes.h"
#include "cuda/mirrors.h"
#include "lib/core/placement.h"
#include "lib/core/plan.h"

namespace lowbit::cuda {

// It is kept from one step to the next.
struct StepMemory {
  Buffer slots;
  Buffer expertSlots;
  // Of the operations that stay on the CPU.
  Memory hostSlots;
  Buffer lists;
  Buffer patches;
  HybridLookup lookup;
  Mixer mixer;
};

struct StepContext {
  Gpu& gpu;
  Mirrors& mirrors;
  const Host& host;
  StepMemory& memory;
  Placement placement;
};

void runPlan(const StepContext& context, const Plan& plan, const Step& step);

}  // namespace lowbit::cuda
