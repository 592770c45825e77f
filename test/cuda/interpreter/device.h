// The one device behind the stand-in for the CUDA runtime: an sm_80 with 2 GiB, unless PTX_ARCHITECTURE names another.
#pragma once

#include <cuda_runtime_api.h>

#include <cstdio>
#include <cstdlib>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>

#include "test/cuda/interpreter/memory.h"

namespace ptx {

constexpr Word kDeviceBytes = Word{2} << 30;

// Work waits in its stream until something needs it to be done, which is as late as CUDA allows.
class Stream {
 public:
  explicit Stream(bool blocking) : isBlocking(blocking) {}

  void add(std::function<void()> task) { tasks_.push_back(std::move(task)); }
  // How many tasks it has ever been given.
  Word position() const { return done_ + tasks_.size(); }

  void runUpTo(Word position) {
    while (done_ < position) {
      const std::function<void()> task = std::move(tasks_.front());
      tasks_.pop_front();
      done_++;
      task();
    }
  }

  // Whether it takes turns with the default stream.
  const bool isBlocking;

 private:
  std::deque<std::function<void()>> tasks_;
  Word done_ = 0;
};

// A place in a stream. One that was never recorded has passed.
struct Event {
  std::shared_ptr<Stream> stream;
  Word position = 0;

  static Event endOf(const std::shared_ptr<Stream>& stream) { return {stream, stream->position()}; }

  void await() const {
    if (stream) stream->runUpTo(position);
  }
};

// Thrown for a call that CUDA refuses. Unlike a fault, it leaves the device usable.
struct Refusal : std::exception {
  explicit Refusal(cudaError_t given) : status(given) {}

  cudaError_t status;
};

inline void refuseUnless(bool holds, cudaError_t status = cudaErrorInvalidValue) {
  if (!holds) throw Refusal{status};
}

struct Device {
  GlobalMemory global;
  std::map<cudaStream_t, std::shared_ptr<Stream>> streams{{nullptr, std::make_shared<Stream>(true)}};
  bool hasFaulted = false;
  std::mutex mutex;

  // It outlives the destructors of a program's statics, which may still call.
  static Device& get() {
    static auto* device = new Device;
    return *device;
  }

  const std::shared_ptr<Stream>& streamOf(cudaStream_t handle) const {
    refuseUnless(streams.contains(handle), cudaErrorInvalidResourceHandle);
    return streams.at(handle);
  }

  // Returns the place after the task.
  Event enqueue(cudaStream_t handle, std::function<void()> task) const {
    const std::shared_ptr<Stream>& own = streamOf(handle);
    for (const auto& [otherHandle, other] : streams) {
      const bool takesTurns = own->isBlocking && other->isBlocking && (handle == nullptr) != (otherHandle == nullptr);
      if (takesTurns) own->add([earlier = Event::endOf(other)] { earlier.await(); });
    }
    own->add(std::move(task));
    return Event::endOf(own);
  }

  void synchronize() const {
    for (const auto& [handle, stream] : streams) Event::endOf(stream).await();
  }
};

template <class Handle>
Handle newHandle() {
  static Word count = 0;
  return reinterpret_cast<Handle>(++count * 16);  // NOLINT(performance-no-int-to-ptr): it is never dereferenced
}

// Adds a line to the file that PTX_TRACE names, for tests of what is sent to the device and when.
inline void trace(const std::string& line) {
  const char* path = std::getenv("PTX_TRACE");
  std::FILE* file = path == nullptr ? nullptr : std::fopen(path, "a");
  if (file == nullptr) return;
  std::fputs((line + "\n").c_str(), file);
  std::fclose(file);
}

inline thread_local cudaError_t lastError = cudaSuccess;

// Runs one call of the runtime. After a fault every call fails, as on a GPU.
template <class Body>
cudaError_t call(const Body& body) {
  Device& device = Device::get();
  const std::scoped_lock lock(device.mutex);
  try {
    refuseUnless(!device.hasFaulted, cudaErrorLaunchFailure);
    body(device);
    return cudaSuccess;
  } catch (const Refusal& refusal) {
    return lastError = refusal.status;
  } catch (const Fault& fault) {
    std::fprintf(stderr, "The PTX interpreter found %s\n", fault.what());
    device.hasFaulted = true;
    return lastError = cudaErrorLaunchFailure;
  }
}

}  // namespace ptx
