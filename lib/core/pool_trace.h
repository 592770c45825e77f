// How long a pool's tasks took, for bench/replay.ts to play on more cores than the machine has.
#pragma once

#include <chrono>
#include <utility>
#include <vector>

#include "lib/core/matrix.h"

namespace lowbit {

// Each round of tasks ends in a barrier. It adds, in seconds:
//
//   | the time since the round before | the number of its tasks | the time of each |
class PoolTrace {
 public:
  template <class Body>
  void record(Index tasks, const Body& body) {
    const double serial = lap();
    entries_.insert(entries_.end(), {serial, static_cast<double>(tasks)});
    const std::size_t first = entries_.size();
    entries_.resize(first + tasks);
    lap();
    for (Index task = 0; task < tasks; task++) {
      body(task);
      entries_[first + task] = lap();
    }
  }

  // Ends with a round of no tasks, and starts anew.
  std::vector<double> take() {
    record(0, [](Index /*task*/) {});
    return std::exchange(entries_, {});
  }

 private:
  using Clock = std::chrono::steady_clock;

  double lap() {
    const Clock::time_point before = std::exchange(last_, Clock::now());
    return std::chrono::duration<double>(last_ - before).count();
  }

  std::vector<double> entries_;
  Clock::time_point last_ = Clock::now();
};

}  // namespace lowbit
