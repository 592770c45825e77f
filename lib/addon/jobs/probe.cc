// Work of a known size on all threads, for the caller to time.
#include <numeric>

#include "lib/addon/jobs.h"

namespace lowbit {
namespace {

Work readMemory(const Arguments& arguments) {
  constexpr Index kTaskBytes = Index{1} << 20;
  const ByteSpan span = arguments.child("bytes").asBytes();
  const auto streams = static_cast<int>(arguments.integer("streams", 1, 64));
  const Index prefetchBytes = arguments.integer("prefetchBytes", 0, kTaskBytes);
  const auto onCpu = [=](Backend& backend, Results& /*results*/) {
    backend.pool.forRanges(span.size, kTaskBytes, [&](Index first, Index end, int /*thread*/) {
      backend.kernels.readMemory(span.data + first, end - first, streams, prefetchBytes);
    });
  };
  return {onCpu, [=](Device& device, Backend& /*backend*/, Results& /*results*/) { device.readMemory(span); }};
}

// Returns the number of operations done.
Work spin(const Arguments& arguments) {
  constexpr Index kTaskRounds = 20000;
  const bool integers = arguments.flag("integers");
  const Index tasks = arguments.integer("tasks", 1, Index{1} << 20);
  const auto onCpu = [=](Backend& backend, Results& results) {
    std::vector<double> operations(tasks);
    backend.pool.forEach(tasks, [&](Index task, int /*thread*/) {
      operations[task] = (integers ? backend.kernels.spinIntegers : backend.kernels.spinFloats)(kTaskRounds);
    });
    results.push_back(std::accumulate(operations.begin(), operations.end(), 0.0));
  };
  return {onCpu, [=](Device& device, Backend& /*backend*/, Results& results) {
            results.push_back(device.spin(integers, tasks));
          }};
}

// Ends when all earlier jobs have, which on a device is later than their answers.
Work finish(const Arguments& /*arguments*/) {
  return {[](Backend& /*backend*/, Results& /*results*/) {},
          [](Device& device, Backend& /*backend*/, Results& /*results*/) { device.wait(); }};
}

// Returns what the pool has recorded since the last time.
Work takeTrace(const Arguments& /*arguments*/) {
  return [](Backend& backend, Results& results) {
    require(backend.pool.trace() != nullptr, "a traced engine");
    results = backend.pool.trace()->take();
  };
}

}  // namespace

JobTable probeJobs() {
  return {{"readMemory", readMemory}, {"spin", spin}, {"finish", finish}, {"takeTrace", takeTrace}};
}

}  // namespace lowbit
