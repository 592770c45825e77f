// The runtime's calls for memory, streams and events.
#include <cstdlib>
#include <cstring>

#include "test/cuda/interpreter/device.h"

using namespace ptx;

namespace {

std::map<const std::uint8_t*, std::size_t> pinned;
std::map<cudaEvent_t, Event> events;

Word addressOf(const void* pointer) { return reinterpret_cast<Word>(pointer); }

bool isOnDevice(const void* pointer) {
  return addressOf(pointer) / kWindowSize == windowOf(Space::kGlobal) / kWindowSize;
}

bool isPinned(const void* pointer) {
  const auto* byte = static_cast<const std::uint8_t*>(pointer);
  const auto after = pinned.upper_bound(byte);
  return after != pinned.begin() && byte < std::prev(after)->first + std::prev(after)->second;
}

void* bytesAt(const void* pointer, std::size_t size) {
  return isOnDevice(pointer) ? Device::get().global.at(addressOf(pointer), size, 1) : const_cast<void*>(pointer);
}

// Pageable memory is read before the call returns, and written before it does. Pinned memory is used in the copy's
// turn.
void copy(Device& device, void* to, const void* from, std::size_t size, cudaMemcpyKind kind, cudaStream_t stream,
          bool waits) {
  const int direction = (isOnDevice(from) ? 2 : 0) + (isOnDevice(to) ? 1 : 0);
  if (size == 0) return;
  refuseUnless(kind == cudaMemcpyDefault || kind == direction);
  constexpr const char* kDirections[] = {"copy ", "upload ", "download ", "copy "};
  trace(kDirections[direction] + std::to_string(size));
  const bool isStaged = !isOnDevice(from) && (waits || !isPinned(from));
  const std::string staged(static_cast<const char*>(from), isStaged ? size : 0);
  const Event done = device.enqueue(
      stream, [=] { std::memmove(bytesAt(to, size), isStaged ? staged.data() : bytesAt(from, size), size); });
  if (!isOnDevice(to) && (waits || !isPinned(to))) done.await();
}

Event& eventOf(cudaEvent_t handle) {
  refuseUnless(events.contains(handle), cudaErrorInvalidResourceHandle);
  return events.at(handle);
}

}  // namespace

cudaError_t cudaMalloc(void** pointer, std::size_t size) {
  return call([&](Device& device) {
    trace("allocate " + std::to_string(size));
    refuseUnless(size <= kDeviceBytes - device.global.used(), cudaErrorMemoryAllocation);
    *pointer = reinterpret_cast<void*>(device.global.allocate(size));  // NOLINT(performance-no-int-to-ptr)
  });
}

cudaError_t cudaFree(void* pointer) {
  return call([&](Device& device) {
    device.synchronize();
    refuseUnless(pointer == nullptr || device.global.remove(addressOf(pointer)));
  });
}

cudaError_t cudaHostAlloc(void** pointer, std::size_t size, unsigned /*flags*/) {
  return call([&](Device& /*device*/) {
    *pointer = std::malloc(size);
    refuseUnless(*pointer != nullptr, cudaErrorMemoryAllocation);
    std::memset(*pointer, static_cast<std::uint8_t>(kPoison >> 8), size);
    pinned[static_cast<std::uint8_t*>(*pointer)] = size;
  });
}

cudaError_t cudaFreeHost(void* pointer) {
  return call([&](Device& device) {
    device.synchronize();
    refuseUnless(pointer == nullptr || pinned.erase(static_cast<std::uint8_t*>(pointer)) == 1);
    std::free(pointer);
  });
}

cudaError_t cudaMemcpy(void* to, const void* from, std::size_t size, cudaMemcpyKind kind) {
  return call([&](Device& device) { copy(device, to, from, size, kind, nullptr, true); });
}

cudaError_t cudaMemcpyAsync(void* to, const void* from, std::size_t size, cudaMemcpyKind kind, cudaStream_t stream) {
  return call([&](Device& device) { copy(device, to, from, size, kind, stream, false); });
}

cudaError_t cudaMemsetAsync(void* to, int value, std::size_t size, cudaStream_t stream) {
  return call([&](Device& device) {
    refuseUnless(isOnDevice(to));
    device.enqueue(stream, [=] { std::memset(bytesAt(to, size), value, size); });
  });
}

cudaError_t cudaDeviceSynchronize() {
  return call([](Device& device) {
    device.synchronize();
    trace("wait");
  });
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned flags) {
  return call([&](Device& device) {
    device.streams[*stream = newHandle<cudaStream_t>()] = std::make_shared<Stream>(flags != cudaStreamNonBlocking);
  });
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  return call([&](Device& device) {
    device.enqueue(stream, [] {}).await();
    trace("wait");
  });
}

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  return call([&](Device& device) {
    refuseUnless(stream != nullptr, cudaErrorInvalidResourceHandle);
    Event::endOf(device.streamOf(stream)).await();
    device.streams.erase(stream);
  });
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned /*flags*/) {
  return call([&](Device& /*device*/) { events[*event = newHandle<cudaEvent_t>()] = {}; });
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  return call([&](Device& device) { eventOf(event) = device.enqueue(stream, [] {}); });
}

cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned /*flags*/) {
  return call([&](Device& device) { device.enqueue(stream, [recorded = eventOf(event)] { recorded.await(); }); });
}

cudaError_t cudaEventSynchronize(cudaEvent_t event) {
  return call([&](Device& /*device*/) {
    trace("await event");
    eventOf(event).await();
  });
}

cudaError_t cudaEventDestroy(cudaEvent_t event) {
  return call([&](Device& /*device*/) { refuseUnless(events.erase(event) == 1, cudaErrorInvalidResourceHandle); });
}
