// A job is read and checked on JavaScript's thread, and then runs on the engine's.
#pragma once

#include <functional>
#include <map>

#include "cpu/backend.h"
#include "lib/arguments.h"

namespace lowbit {

using Results = std::vector<double>;
using Work = std::function<void(Backend&, Results&)>;
using JobTable = std::map<std::string, Work (*)(const Arguments&)>;

JobTable matrixJobs();
JobTable weightJobs();
JobTable vectorJobs();
JobTable inferenceJobs();
JobTable minifloatJobs();
JobTable gradientJobs();
JobTable trainingJobs();
JobTable probeJobs();

struct OwningPlan {
  Plan plan;
  Owners owners;
};

Plan readPlan(const Arguments& arguments);
// { headSize, scale, window, frequencies, rotaryScale }
AttentionOp readAttentionSettings(const Arguments& fields);

}  // namespace lowbit
