#pragma once

#include "cuda/high_planes.h"
#include "cuda/mirrors.h"
#include "lib/core/plan.h"

namespace lowbit::cuda {

// It is kept from one step to the next.
struct StepMemory {
  Buffer slots;
  Buffer indices;
  Buffer tableRows;
  Buffer angles;
  HybridLookup lookup;
};

struct StepContext {
  Gpu& gpu;
  Mirrors& mirrors;
  const Host& host;
  StepMemory& memory;
};

void runPlan(const StepContext& context, const Plan& plan, const Step& step);

}  // namespace lowbit::cuda
