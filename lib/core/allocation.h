// Memory that JavaScript holds a handle to. A device may keep a copy, which may be newer.
#pragma once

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
  // Brings the host's bytes up to date.
  virtual void yield(HostUse use) = 0;
};

struct Block {
  Block(Index size, bool sparse) : memory(size, sparse), isSparse(sparse) {}

  Memory memory;
  const bool isSparse;
  // A job on the device holds it from start to end.
  std::mutex mutex;
  std::unique_ptr<Mirror> mirror;
};

using Blocks = std::vector<Block*>;

// Until a device is used, no step has to visit all of a plan's blocks.
inline std::atomic<bool> anyMirrors{false};

inline void takeToHost(const Blocks& blocks, HostUse use) {
  if (!anyMirrors) return;
  for (Block* block : blocks) {
    const std::scoped_lock lock(block->mutex);
    if (block->mirror) block->mirror->yield(use);
  }
}

}  // namespace lowbit
