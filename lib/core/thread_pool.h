#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

#include "lib/core/numa.h"
#include "lib/core/pool_trace.h"

namespace lowbit {

// Waits for `arrived` without sleeping, for long enough to bridge JavaScript's turn between two steps. Any other
// thread that wants the core gets it. False if the wait ran out.
bool spinUntil(const std::function<bool()>& arrived);

struct PoolSettings {
  int threads = 1;
  // If there are several, the threads are shared among them evenly and in order, and stay on their processors.
  std::vector<NumaNode> nodes;
  // The caller runs all the tasks that so many threads would get, and times them.
  bool isTraced = false;
};

// Persistent workers for one calling thread. Each thread starts on its own contiguous share of the tasks,
// which keeps its reads sequential, and then takes from the others. The caller waits only for workers that
// joined in, so one that the system has not scheduled holds nothing up.
class ThreadPool {
 public:
  explicit ThreadPool(const PoolSettings& settings);
  ThreadPool(const ThreadPool&) = delete;
  ThreadPool& operator=(const ThreadPool&) = delete;
  ~ThreadPool() { stop(); }

  int threads() const { return static_cast<int>(shares_.size()); }

  bool spansNodes() const { return nodes_.size() > 1; }
  const NumaNode& nodeOf(int thread) const { return nodes_[thread * nodes_.size() / shares_.size()]; }
  // Each thread calls this for itself. The workers have.
  void settle(int thread) const {
    if (spansNodes()) stayOn(nodeOf(thread));
  }
  // Null unless it is traced.
  PoolTrace* trace() const { return trace_.get(); }

  // Calls body(task, thread) for every task. The body must not throw.
  template <class Body>
  void forEach(Index tasks, const Body& body) {
    run(tasks, &body,
        [](const void* erased, Index task, int thread) { (*static_cast<const Body*>(erased))(task, thread); });
  }

  // Calls body(first, end, thread) on ranges of `grain` items.
  template <class Body>
  void forRanges(Index count, Index grain, const Body& body) {
    forEach(ceilDiv(count, grain),
            [&](Index task, int thread) { body(task * grain, lesser(count, (task + 1) * grain), thread); });
  }

  // Calls body(row, thread), with enough rows of `width` values to a task to be worth handing over.
  template <class Body>
  void forRows(Index rows, Index width, const Body& body) {
    forRanges(rows, ceilDiv(8192, greater(width, 1)), [&](Index first, Index end, int thread) {
      for (Index row = first; row < end; row++) body(row, thread);
    });
  }

  // Calls body(row, first, count) for work that treats each value by itself. Few long rows are cut into pieces.
  template <class Body>
  void forValues(Index rows, Index width, const Body& body) {
    constexpr Index kPiece = 1024;
    if (!splitsRows(rows, width)) return forRows(rows, width, [&](Index row, int /*thread*/) { body(row, 0, width); });
    const Index pieces = ceilDiv(width, kPiece);
    forEach(rows * pieces, [&](Index task, int /*thread*/) {
      const Index first = task % pieces * kPiece;
      body(task / pieces, first, lesser(kPiece, width - first));
    });
  }

  // Whether cutting these rows saves more than a round of tasks costs.
  bool splitsRows(Index rows, Index width) const { return width >= 8192 && 4 * rows <= threads(); }

  // The first task of a thread's own share.
  Index firstTask(Index tasks, int thread) const { return ceilDiv(tasks * thread, threads()); }

  // Has a worker fetch these bytes into its cache while it waits, so that memory is busy while the caller works
  // alone. They are only prefetched, and need not stay valid.
  void prefetchWhenIdle(int thread, const std::uint8_t* data, Index bytes) {
    shares_[thread].wantedBytes.store(bytes, std::memory_order_relaxed);
    shares_[thread].wanted.store(data, std::memory_order_relaxed);
  }

 private:
  using Invoke = void (*)(const void*, Index, int);

  struct alignas(128) Share {
    std::atomic<Index> next{0};
    Index end = 0;
    std::atomic<const std::uint8_t*> wanted{nullptr};
    std::atomic<Index> wantedBytes{0};
  };

  void run(Index tasks, const void* body, Invoke invoke);
  void takeTasks(int thread);
  void work(int thread);
  void awaitRoundAfter(std::uint64_t round);
  void stop();

  // round << 32 | open << 31 | workers inside
  alignas(128) std::atomic<std::uint64_t> state_{0};
  const void* body_ = nullptr;
  Invoke invoke_ = nullptr;
  std::vector<Share> shares_;
  std::vector<NumaNode> nodes_;
  std::unique_ptr<PoolTrace> trace_;
  std::vector<std::thread> workers_;
  std::atomic<int> sleepers_{0};
  std::atomic<bool> stopping_{false};
  std::mutex mutex_;
  std::condition_variable wake_;
};

}  // namespace lowbit
