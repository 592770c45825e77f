#pragma once

#include "cpu/backend.h"

namespace lowbit {

void runPlan(Backend& backend, const Plan& plan, const Step& step);

}  // namespace lowbit
