#include "lib/addon/engine.h"

#include <algorithm>

namespace lowbit {

std::shared_ptr<Engine> Engine::start(const Napi::Function& onDone, const Kernels& kernels, const PoolSettings& pool,
                                      bool usesDevice) {
  const Napi::Env env = onDone.Env();
  auto engine = std::make_shared<Engine>(kernels, pool, usesDevice);

  // The channel shares ownership. Node finalises it after its release, and also when a worker is terminated.
  auto channelOwner = std::make_unique<std::shared_ptr<Engine>>(engine);
  const napi_finalize finalize = [](napi_env /*env*/, void* data, void* /*hint*/) {
    const std::unique_ptr<std::shared_ptr<Engine>> owner(static_cast<std::shared_ptr<Engine>*>(data));
    (*owner)->stop();
    (*owner)->channel_ = nullptr;
  };
  const napi_status status =
      napi_create_threadsafe_function(env, onDone, nullptr, Napi::String::New(env, "lowbit"), 0, 1, channelOwner.get(),
                                      finalize, engine.get(), deliver, &engine->channel_);
  if (status != napi_ok) throw Failure("OUT_OF_MEMORY", "Node could not open a channel to the engine.");
  std::ignore = channelOwner.release();
  napi_unref_threadsafe_function(env, engine->channel_);

  std::shared_ptr<Engine> handle(engine.get(), [engine](Engine* /*same*/) {
    engine->stop();
    if (engine->channel_ != nullptr) napi_release_threadsafe_function(engine->channel_, napi_tsfn_release);
  });
  engine->driver_ = std::thread([running = engine.get()] { running->drive(); });
  return handle;
}

void Engine::submit(napi_env env, Work work, Owners owners) {
  if (channel_ == nullptr) throw Failure("DISPOSED", "The engine has stopped.");
  {
    const std::scoped_lock lock(mutex_);
    jobs_.push_back({std::move(work), std::move(owners)});
  }
  queued_++;
  if (unanswered_++ == 0) napi_ref_threadsafe_function(env, channel_);
  arrived_.notify_one();
}

void Engine::stop() {
  if (!backend_) return;
  {
    const std::scoped_lock lock(mutex_);
    stopping_ = true;
  }
  backend_->abandoned = true;
  arrived_.notify_one();
  if (driver_.joinable()) driver_.join();
  jobs_.clear();
  device_.reset();
  backend_.reset();
}

void Engine::perform(const Job& job, Results& results) {
  const Work& work = job.work;
  if (device_ && work.onDevice && (!work.followsOperands || anyIsAhead(job.owners.allocations))) {
    Allocations allocations = job.owners.allocations;
    if (work.constants != nullptr)
      allocations.insert(allocations.end(), work.constants->begin(), work.constants->end());
    return device_->runJob(std::move(allocations), [&] { work.onDevice(*device_, *backend_, results); });
  }
  takeToHost(job.owners.allocations, work.use);
  if (work.constants != nullptr) takeToHost(*work.constants, HostUse::kRead);
  work.onCpu(*backend_, results);
}

void Engine::drive() {
  backend_->pool.settle(0);
  for (;;) {
    auto outcome = std::make_unique<Outcome>();
    // Waking from sleep would add to every generated token. A lone thread leaves its core to JavaScript.
    if (backend_->pool.threads() > 1) spinUntil([this] { return queued_ > 0; });
    {
      std::unique_lock lock(mutex_);
      arrived_.wait(lock, [this] { return stopping_ || !jobs_.empty(); });
      if (stopping_) return;
      const Job job = std::move(jobs_.front());
      jobs_.pop_front();
      queued_--;
      lock.unlock();
      try {
        perform(job, outcome->results);
      } catch (const Failure& failure) {
        *outcome = {{}, failure.code(), failure.what()};
      } catch (const std::exception& error) {
        *outcome = {{}, "OUT_OF_MEMORY", error.what()};
      }
    }
    if (napi_call_threadsafe_function(channel_, outcome.get(), napi_tsfn_nonblocking) != napi_ok) return;
    std::ignore = outcome.release();
  }
}

// Plain Node-API calls, since they fail quietly where a worker is being terminated.
void Engine::deliver(napi_env env, napi_value callback, void* context, void* data) {
  const std::unique_ptr<Outcome> outcome(static_cast<Outcome*>(data));
  if (env == nullptr) return;
  auto* engine = static_cast<Engine*>(context);
  if (--engine->unanswered_ == 0) napi_unref_threadsafe_function(env, engine->channel_);

  napi_value nothing = nullptr;
  napi_get_undefined(env, &nothing);
  napi_value arguments[] = {nothing, nothing};
  if (!outcome->code.empty()) {
    napi_value code = nullptr;
    napi_value message = nullptr;
    napi_create_string_utf8(env, outcome->code.data(), outcome->code.size(), &code);
    napi_create_string_utf8(env, outcome->message.data(), outcome->message.size(), &message);
    napi_create_error(env, code, message, &arguments[0]);
  } else if (!outcome->results.empty()) {
    void* numbers = nullptr;
    napi_value buffer = nullptr;
    if (napi_create_arraybuffer(env, outcome->results.size() * sizeof(double), &numbers, &buffer) != napi_ok) return;
    std::copy(outcome->results.begin(), outcome->results.end(), static_cast<double*>(numbers));
    napi_create_typedarray(env, napi_float64_array, outcome->results.size(), buffer, 0, &arguments[1]);
  }
  napi_call_function(env, nothing, callback, 2, arguments, nullptr);
}

}  // namespace lowbit
