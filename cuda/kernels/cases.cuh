// nvcc does not check that a switch in device code has every case. Overloads take its place there.
#pragma once

#include "lib/core/formats.h"

namespace lowbit::cuda {

template <auto kValue>
struct Case {};

// The highest value of a trait in any format.
template <class Trait>
constexpr Trait lastOf(Trait Format::* trait) {
  Trait last{};
  for (const Format& format : kFormats) last = format.*trait > last ? format.*trait : last;
  return last;
}

constexpr Decoding kLastDecoding = lastOf(&Format::decoding);
constexpr GroupData kLastGroupData = lastOf(&Format::groupData);
constexpr IntegerKernel kLastIntegerKernel = lastOf(&Format::integerKernel);

// Calls body(Case<value>). The body is compiled for every value up to kLast, so a missing overload is an error.
template <auto kLast, class Body>
__device__ __forceinline__ auto withCase(decltype(kLast) value, Body body) {
  if constexpr (static_cast<int>(kLast) > 0) {
    if (value != kLast) return withCase<static_cast<decltype(kLast)>(static_cast<int>(kLast) - 1)>(value, body);
  }
  return body(Case<kLast>{});
}

}  // namespace lowbit::cuda
