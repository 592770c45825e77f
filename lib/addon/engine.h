#pragma once

#include <deque>

#include "lib/addon/jobs.h"

namespace lowbit {

// Runs jobs in order on a thread of its own, which is also the first thread of its pool, and reports each
// to one JavaScript callback as (error, results). It keeps the process alive only while it has jobs.
class Engine {
 public:
  // The engine stops when the last owner lets go, or when its JavaScript thread ends.
  static std::shared_ptr<Engine> start(const Napi::Function& onDone, const Kernels& kernels, const PoolSettings& pool,
                                       bool usesDevice);

  Engine(const Kernels& kernels, const PoolSettings& pool, bool usesDevice)
      : backend_(std::make_unique<Backend>(kernels, pool)), device_(usesDevice ? openDevice() : nullptr) {}

  void submit(napi_env env, Work work, Owners owners);

 private:
  struct Job {
    Work work;
    Owners owners;
  };

  struct Outcome {
    Results results;
    std::string code;
    std::string message;
  };

  void drive();
  void perform(const Job& job, Results& results);
  void stop();
  static void deliver(napi_env env, napi_value callback, void* context, void* data);

  std::unique_ptr<Backend> backend_;
  std::unique_ptr<Device> device_;
  std::thread driver_;
  std::mutex mutex_;
  std::condition_variable arrived_;
  std::deque<Job> jobs_;
  std::atomic<Index> queued_{0};
  bool stopping_ = false;
  // These two belong to JavaScript's thread, but for the driver's calls through the channel.
  napi_threadsafe_function channel_ = nullptr;
  Index unanswered_ = 0;
};

}  // namespace lowbit
