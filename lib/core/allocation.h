// Memory that JavaScript holds a handle to. A device may keep a copy, which may be newer.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <mutex>
#include <vector>

#include "lib/core/memory.h"

namespace lowbit {

enum class HostUse : std::uint8_t { kRead, kWrite };

class Mirror {
 public:
  virtual ~Mirror() = default;
  // Whether it has changes that the host lacks.
  virtual bool isAhead() const = 0;
  // Brings the host's bytes up to date.
  virtual void yield(HostUse use) = 0;
};

struct Allocation {
  Allocation(Memory&& own, bool sparse) : memory(std::move(own)), isSparse(sparse) {}

  Memory memory;
  const bool isSparse;
  // A job on the device holds it from start to end.
  std::mutex mutex;
  std::unique_ptr<Mirror> mirror;
};

using Allocations = std::vector<Allocation*>;

// Until a device is used, no step has to visit all of a plan's allocations.
inline std::atomic<bool> anyMirrors{false};

inline bool anyIsAhead(const Allocations& allocations) {
  return std::ranges::any_of(allocations, [](Allocation* allocation) {
    const std::scoped_lock lock(allocation->mutex);
    return allocation->mirror && allocation->mirror->isAhead();
  });
}

inline void takeToHost(const Allocations& allocations, HostUse use) {
  if (!anyMirrors) return;
  for (Allocation* allocation : allocations) {
    const std::scoped_lock lock(allocation->mutex);
    if (allocation->mirror) allocation->mirror->yield(use);
  }
}

}  // namespace lowbit
