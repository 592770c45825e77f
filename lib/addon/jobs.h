// A job is read and checked on JavaScript's thread, and then runs on the engine's.
#pragma once

#include <functional>
#include <map>

#include "cpu/backend.h"
#include "lib/addon/arguments.h"
#include "lib/core/device.h"

namespace lowbit {

using Results = std::vector<double>;

struct Work {
  template <std::invocable<Backend&, Results&> Body>
  Work(Body body, std::function<void(Device&, Backend&, Results&)> offloaded = {})
      : onCpu(std::move(body)), onDevice(std::move(offloaded)) {}

  std::function<void(Backend&, Results&)> onCpu;
  // If it has this, an engine with a device runs it instead.
  std::function<void(Device&, Backend&, Results&)> onDevice;
  // Such work is lighter than a transfer and has the same bits anywhere, so it runs where its operands are.
  bool followsOperands = false;
  // What `onCpu` does to the job's allocations. Reading leaves the device's copies valid.
  HostUse use = HostUse::kWrite;
  // The allocations of its plan, which it only reads.
  const Allocations* constants = nullptr;
};

// For work without results.
inline Work offloaded(Work work, const std::function<void(Device&)>& onDevice) {
  work.onDevice = [onDevice](Device& device, Backend& /*backend*/, Results& /*results*/) { onDevice(device); };
  return work;
}

using JobTable = std::map<std::string, Work (*)(const Arguments&)>;

JobTable matrixJobs();
JobTable weightJobs();
JobTable blockJobs();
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

// The field `patches`: { side, size, stride, padding }.
Patches readPatches(const Arguments& arguments);
Pooling readPooling(const Arguments& fields);
Plan readPlan(const Arguments& arguments);
// { headSize, scale, window, frequencies, rotaryScale, sinks }
AttentionOp readAttentionSettings(const Arguments& fields, Index queryWidth);
// { keySize, valueSize, logRates, stepBiases }
DeltaOp readDeltaSettings(const Arguments& fields, Index keyWidth, Index valueWidth);

}  // namespace lowbit
