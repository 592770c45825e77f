// Native objects as JavaScript holds them. A job shares ownership of what it uses, so releasing a handle,
// or collecting it, never pulls memory from under a running kernel.
#pragma once

#include <napi.h>

#include <memory>

#include "lib/core/failure.h"
#include "lib/core/matrix.h"

namespace lowbit {

enum class HandleKind : std::uint8_t { kMemory, kPlan, kEngine, kHighPlanes };

struct Handle {
  HandleKind kind;
  std::shared_ptr<void> object;
  // Reported to the garbage collector, which otherwise sees only a pointer.
  Index externalBytes = 0;

  void release(napi_env env) {
    object.reset();
    std::int64_t total = 0;
    napi_adjust_external_memory(env, -externalBytes, &total);
    externalBytes = 0;
  }
};

constexpr napi_type_tag kHandleTag = {0x6c6f776269742d68, 0x9e3779b97f4a7c15};

inline Napi::Value wrapHandle(Napi::Env env, HandleKind kind, std::shared_ptr<void> object, Index externalBytes = 0) {
  auto handle = std::make_unique<Handle>(Handle{kind, std::move(object), externalBytes});
  auto external = Napi::External<Handle>::New(env, handle.get(), [](Napi::BasicEnv basicEnv, Handle* collected) {
    std::int64_t total = 0;
    napi_adjust_external_memory(basicEnv, -collected->externalBytes, &total);
    delete collected;
  });
  Napi::MemoryManagement::AdjustExternalMemory(env, handle.release()->externalBytes);
  external.TypeTag(&kHandleTag);
  return external;
}

inline Handle& handleOf(const Napi::Value& value) {
  require(value.IsExternal() && value.As<Napi::External<Handle>>().CheckTypeTag(&kHandleTag), "a native handle");
  return *value.As<Napi::External<Handle>>().Data();
}

template <class Object>
std::shared_ptr<Object> unwrapHandle(const Napi::Value& value, HandleKind kind) {
  const Handle& handle = handleOf(value);
  require(handle.kind == kind, "another kind of native handle");
  if (!handle.object) throw Failure("DISPOSED", "This object has been disposed of.");
  return std::static_pointer_cast<Object>(handle.object);
}

}  // namespace lowbit
