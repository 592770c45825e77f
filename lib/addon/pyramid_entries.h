#pragma once

#include <napi.h>

namespace lowbit {

// ({ vector }) to a bigint, and ({ dimensions, pulses }, bigint) to an Int32Array.
Napi::Value encodePyramidEntry(const Napi::CallbackInfo& call);
Napi::Value decodePyramidEntry(const Napi::CallbackInfo& call);

}  // namespace lowbit
