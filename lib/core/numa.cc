#include "lib/core/numa.h"

#ifdef __linux__
#include <sys/syscall.h>
#include <unistd.h>
#endif

#include <algorithm>

namespace lowbit {

#ifdef __linux__

void stayOn(const NumaNode& node) {
  std::uint64_t mask[kMostCpus / 64] = {};
  for (const std::int32_t cpu : node.cpus) mask[cpu / 64] |= std::uint64_t{1} << (cpu % 64);
  syscall(SYS_sched_setaffinity, 0, sizeof(mask), mask);
}

// Unlike mbind, move_pages leaves the mapping in one piece. A process may have only 65,530.
void moveTo(const NumaNode& node, ByteSpan span) {
  constexpr Index kAtOnce = 512;
  constexpr int kMoveOwnPages = 2;
  const Index page = sysconf(_SC_PAGESIZE);
  const auto address = reinterpret_cast<Index>(span.data);
  void* pages[kAtOnce];
  int nodes[kAtOnce];
  int statuses[kAtOnce];
  std::fill_n(nodes, kAtOnce, node.id);
  for (Index offset = roundUp(address, page) - address; offset < span.size;) {
    Index count = 0;
    for (; count < kAtOnce && offset < span.size; offset += page) pages[count++] = span.data + offset;
    if (syscall(SYS_move_pages, 0, count, pages, nodes, statuses, kMoveOwnPages) < 0) return;
  }
}

#else

void stayOn(const NumaNode& /*node*/) {}
void moveTo(const NumaNode& /*node*/, ByteSpan /*span*/) {}

#endif

}  // namespace lowbit
