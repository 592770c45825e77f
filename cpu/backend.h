#pragma once

#include <exception>
#include <memory>

#include "cpu/kernels.h"
#include "lib/core/memory.h"
#include "lib/core/thread_pool.h"

namespace lowbit {

// What jobs run on: kernels, threads, and working memory that is kept from one job to the next.
struct Backend {
  Backend(const Kernels& chosen, const PoolSettings& settings) : kernels(chosen), pool(settings) {}

  // The same amount for each thread, apart on cache lines.
  template <class Element>
  struct PerThread {
    Element* data;
    Index stride;
    Element* operator[](int thread) const { return data + thread * stride; }
  };

  template <class Element>
  PerThread<Element> threadScratch(Index count) {
    const Index stride = roundUp(count, 128);
    return {perThread.reserve<Element>(stride * pool.threads()), stride};
  }

  // As pool.forEach, for a body that may throw. The caller gets one of the exceptions.
  template <class Body>
  void forEachThatMayThrow(Index tasks, const Body& body) {
    std::atomic<bool> failed{false};
    std::exception_ptr failure;
    pool.forEach(tasks, [&](Index task, int thread) {
      try {
        if (!failed && !abandoned) body(task, thread);
      } catch (...) {
        if (!failed.exchange(true)) failure = std::current_exception();
      }
    });
    if (failure) std::rethrow_exception(failure);
  }

  // A back end of one thread, for each of this one's threads to work alone on.
  std::vector<std::unique_ptr<Backend>>& soloists() {
    while (std::ssize(soloists_) < pool.threads())
      soloists_.push_back(std::make_unique<Backend>(kernels, PoolSettings{}));
    return soloists_;
  }

  const Kernels& kernels;
  ThreadPool pool;
  Memory slots;
  // The slots of the expert that is running, and the rows of all the experts of its mixture.
  Memory expertSlots;
  Memory expertRows;
  // Prepared operands of the operation that is running.
  Memory operands;
  Memory transformed;
  // The input of block weights. Tiles read past its end, so it never holds what could pass for a slow subnormal.
  Memory slabs;
  Memory perThread;
  // Set when nobody is left to receive a result.
  std::atomic<bool> abandoned{false};

 private:
  std::vector<std::unique_ptr<Backend>> soloists_;
};

}  // namespace lowbit
