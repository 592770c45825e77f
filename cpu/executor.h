#pragma once

#include "cpu/backend.h"
#include "lib/core/host.h"

namespace lowbit {

void runPlan(Backend& backend, const Plan& plan, const Step& step);
// For a device that leaves some of a plan to the CPU.
void runOperations(Backend& backend, const Plan& plan, const Step& step, const Stretch& stretch, Memory& slots);

}  // namespace lowbit
