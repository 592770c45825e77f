#include "lib/core/thread_pool.h"

#include <chrono>

namespace lowbit {
namespace {

constexpr std::uint64_t kOpen = std::uint64_t{1} << 31;
constexpr std::uint64_t kInside = kOpen - 1;
constexpr int kSpins = 256;
constexpr std::chrono::microseconds kPatience{500};

// Spins for a few microseconds, then lets any other thread that wants this core have it.
void relax(int attempt) {
  if (attempt >= kSpins) {
    std::this_thread::yield();
    return;
  }
#if defined(__x86_64__)
  __builtin_ia32_pause();
#elif defined(__aarch64__)
  asm volatile("isb");
#endif
}

}  // namespace

bool spinUntil(const std::function<bool()>& arrived) {
  const auto deadline = std::chrono::steady_clock::now() + kPatience;
  for (int attempt = 0; !arrived(); attempt++) {
    relax(attempt);
    if (attempt >= kSpins && std::chrono::steady_clock::now() > deadline) return false;
  }
  return true;
}

ThreadPool::ThreadPool(const PoolSettings& settings)
    : shares_(settings.threads),
      nodes_(settings.nodes),
      trace_(settings.isTraced ? std::make_unique<PoolTrace>() : nullptr) {
  try {
    for (int thread = 1; thread < threads() && !trace_; thread++)
      workers_.emplace_back([this, thread] { work(thread); });
  } catch (...) {
    stop();
    throw;
  }
}

void ThreadPool::stop() {
  {
    const std::scoped_lock lock(mutex_);
    stopping_ = true;
  }
  wake_.notify_all();
  for (std::thread& worker : workers_) worker.join();
}

void ThreadPool::run(Index tasks, const void* body, Invoke invoke) {
  if (trace_ && tasks > 1) return trace_->record(tasks, [&](Index task) { invoke(body, task, 0); });
  if (tasks <= 1 || workers_.empty()) {
    for (Index task = 0; task < tasks; task++) invoke(body, task, 0);
    return;
  }
  body_ = body;
  invoke_ = invoke;
  for (int thread = 0; thread < threads(); thread++) {
    shares_[thread].next.store(firstTask(tasks, thread), std::memory_order_relaxed);
    shares_[thread].end = firstTask(tasks, thread + 1);
  }
  state_ += (std::uint64_t{1} << 32) | kOpen;
  if (sleepers_ > 0) {
    const std::scoped_lock lock(mutex_);
    wake_.notify_all();
  }
  takeTasks(0);
  state_ -= kOpen;
  for (int attempt = 0; (state_.load(std::memory_order_acquire) & kInside) != 0; attempt += attempt < 4096) {
    relax(attempt / 16);
  }
}

void ThreadPool::takeTasks(int thread) {
  for (int turn = 0; turn < threads(); turn++) {
    Share& share = shares_[(thread + turn) % threads()];
    while (share.next.load(std::memory_order_relaxed) < share.end) {
      const Index task = share.next.fetch_add(1, std::memory_order_relaxed);
      if (task < share.end) invoke_(body_, task, thread);
    }
  }
}

void ThreadPool::awaitRoundAfter(std::uint64_t round) {
  const auto arrived = [&] { return state_ >> 32 != round || stopping_; };
  if (spinUntil(arrived)) return;
  std::unique_lock lock(mutex_);
  sleepers_++;
  wake_.wait(lock, arrived);
  sleepers_--;
}

void ThreadPool::work(int thread) {
  settle(thread);
  std::uint64_t round = 0;
  const std::uint8_t* wanted = nullptr;
  Index fetched = 0;
  while (!stopping_) {
    const Share& share = shares_[thread];
    if (const std::uint8_t* latest = share.wanted.load(std::memory_order_relaxed); latest != wanted) {
      wanted = latest;
      fetched = 0;
    }
    for (const Index bytes = share.wantedBytes.load(std::memory_order_relaxed);
         fetched < bytes && state_ >> 32 == round;) {
      for (int line = 0; line < 16; line++, fetched += 64) __builtin_prefetch(wanted + fetched, 0, 2);
    }
    awaitRoundAfter(round);
    std::uint64_t state = state_;
    while ((state & kOpen) != 0 && !state_.compare_exchange_weak(state, state + 1)) {
    }
    round = state >> 32;
    if ((state & kOpen) == 0) continue;
    takeTasks(thread);
    state_.fetch_sub(1, std::memory_order_release);
  }
}

}  // namespace lowbit
