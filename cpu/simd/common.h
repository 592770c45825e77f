// Vector operations that are written the same way for every instruction set.
#pragma once

#include <cstring>
#include <utility>

#include "cpu/kernels.h"

LOWBIT_BEGIN_ISA

constexpr int kPanelVectors = kPanelRows / kLanes;
constexpr Index kCacheLine = 64;

template <int kValue>
using Constant = std::integral_constant<int, kValue>;

template <class Body, int... kIndices>
LOWBIT_INLINE void unrollOver(Body body, std::integer_sequence<int, kIndices...> /*indices*/) {
  (body(Constant<kIndices>{}), ...);
}

// Calls body(0) ... body(kCount - 1) with constants, so that arrays indexed by them stay in registers.
template <int kCount, class Body>
LOWBIT_INLINE void unroll(Body body) {
  unrollOver(body, std::make_integer_sequence<int, kCount>{});
}

template <int kRows, int kColumns, class Body>
LOWBIT_INLINE void unroll(Body body) {
  unroll<kRows * kColumns>([&](auto index) LOWBIT_LAMBDA {
    body(Constant<decltype(index)::value / kColumns>{}, Constant<decltype(index)::value % kColumns>{});
  });
}

// Cuts [first, end) into tiles of at most kLargest and near-equal size; calls body(start, constant size).
template <int kLargest, class Body>
LOWBIT_INLINE void forTiles(Index first, Index end, Body body) {
  while (first < end) {
    const Index left = end - first;
    const Index size = left <= kLargest ? left : left < Index{2} * kLargest ? (left + 1) / 2 : kLargest;
    unroll<kLargest>([&](auto index) LOWBIT_LAMBDA {
      if (size == index + 1) body(first, Constant<decltype(index)::value + 1>{});
    });
    first += size;
  }
}

// Calls body(index, lanes) for each vector of [0, count); only the last may have fewer than kLanes.
template <class Body>
LOWBIT_INLINE void forVectors(Index count, Body body) {
  Index index = 0;
  for (; index + kLanes <= count; index += kLanes) body(index, Index{kLanes});
  if (index < count) body(index, count - index);
}

// Pins a vector to a register and hides its value from the optimiser. Emits no instruction.
template <class Vector>
LOWBIT_INLINE void conceal(Vector& vector) {
#if defined(__x86_64__)
  asm volatile("" : "+v"(vector));
#elif defined(__aarch64__)
  asm volatile("" : "+w"(vector));
#else
  asm volatile("" : "+m"(vector));
#endif
}

template <class Vector>
LOWBIT_INLINE Vector loadAs(const void* from) {
  Vector vector;
  std::memcpy(&vector, from, sizeof(Vector));
  return vector;
}

LOWBIT_INLINE Floats splat(float value) { return value - Floats{}; }
LOWBIT_INLINE Words splatWord(std::uint32_t value) { return value + Words{}; }
LOWBIT_INLINE Floats load(const float* from) { return loadAs<Floats>(from); }
LOWBIT_INLINE Floats load(const Bfloat* from) { return bitCast<Floats>(loadPairs(&from->bits) << 16); }

LOWBIT_INLINE Floats load(FloatType type, const std::uint8_t* from, Index first) {
  if (type == FloatType::kHalf) return load(reinterpret_cast<const Half*>(from) + first);
  if (type == FloatType::kBfloat) return load(reinterpret_cast<const Bfloat*>(from) + first);
  return load(reinterpret_cast<const float*>(from) + first);
}

template <class Element, class Vector>
LOWBIT_INLINE void storeAs(Element* to, Vector vector) {
  // A store through memcpy could alias any pointer or size, and the compiler would reload them all.
  typedef Element Unaligned __attribute__((vector_size(sizeof(Vector)), aligned(1)));  // NOLINT(modernize-use-using)
  *reinterpret_cast<Unaligned*>(to) = bitCast<Unaligned>(vector);
}

LOWBIT_INLINE void store(float* to, Floats values) { storeAs(to, values); }

[[gnu::noinline]] inline Floats loadFew(const float* from, Index lanes, float fill) {
  Floats values = splat(fill);
  for (int lane = 0; lane < lanes; lane++) values[lane] = from[lane];
  return values;
}

[[gnu::noinline]] inline void storeFew(float* to, Floats values, Index lanes) {
  for (int lane = 0; lane < lanes; lane++) to[lane] = values[lane];
}

LOWBIT_INLINE Floats load(const float* from, Index lanes, float fill = 0) {
  return __builtin_expect(lanes >= kLanes, 1) ? load(from) : loadFew(from, lanes, fill);
}

LOWBIT_INLINE void store(float* to, Floats values, Index lanes) {
  if (__builtin_expect(lanes >= kLanes, 1)) {
    store(to, values);
  } else {
    storeFew(to, values, lanes);
  }
}

template <class Vector>
LOWBIT_INLINE Vector max(Vector a, Vector b) {
  return a > b ? a : b;
}

template <class Vector>
LOWBIT_INLINE Vector min(Vector a, Vector b) {
  return a < b ? a : b;
}

// NaN becomes `low`.
LOWBIT_INLINE Floats clamp(Floats values, Floats low, Floats high) { return min(max(values, low), high); }

// As integers, magnitudes order the same way, and NaN is the largest.
LOWBIT_INLINE Ints magnitudeBits(Floats values) { return bitCast<Ints>(values) & 0x7fffffff; }
LOWBIT_INLINE Floats abs(Floats values) { return bitCast<Floats>(magnitudeBits(values)); }

template <class Vector>
LOWBIT_INLINE Floats toFloats(Vector values) {
  return __builtin_convertvector(bitCast<Ints>(values), Floats);
}

LOWBIT_INLINE Ints toInts(Floats values) { return __builtin_convertvector(values, Ints); }

// Ties go to even, for magnitudes below 2^22: floats near 1.5 * 2^23 have no fraction bits.
LOWBIT_INLINE Floats roundEven(Floats values) { return (values + 0x1.8p23F) - 0x1.8p23F; }

template <int kDistance, class Vector, int... kIndices>
LOWBIT_INLINE Vector swapLanesOf(Vector values, std::integer_sequence<int, kIndices...> /*indices*/) {
  return Vector{values[kIndices ^ kDistance]...};
}

// Lane i takes the value of lane i ^ kDistance.
template <int kDistance, class Vector>
LOWBIT_INLINE Vector swapLanes(Vector values) {
  return swapLanesOf<kDistance>(values, std::make_integer_sequence<int, kLanes>{});
}

template <int kDistance = kLanes / 2, class Vector, class Combine>
LOWBIT_INLINE auto reduce(Vector values, Combine combine) {
  if constexpr (kDistance == 0) {
    return values[0];
  } else {
    return reduce<kDistance / 2>(combine(values, swapLanes<kDistance>(values)), combine);
  }
}

template <class Vector>
LOWBIT_INLINE auto sumOf(Vector values) {
  return reduce(values, [&](Vector a, Vector b) LOWBIT_LAMBDA { return a + b; });
}

template <class Vector>
LOWBIT_INLINE auto maxOf(Vector values) {
  return reduce(values, [&](Vector a, Vector b) LOWBIT_LAMBDA { return max(a, b); });
}

LOWBIT_INLINE Ints laneIndices() {
  Ints indices{};
  for (int lane = 0; lane < kLanes; lane++) indices[lane] = lane;
  return indices;
}

// exp(x) = 2^n * exp(r) with |r| <= ln(2) / 2, where six Taylor terms reach float precision.
// Exactly 0 below -87 and exactly 1 at 0; NaN stays NaN.
LOWBIT_INLINE Floats exp(Floats x) {
  const Floats bounded = min(splat(88), max(splat(-88), x));
  const Floats shifted = multiplyAdd(bounded, splat(1.44269504F), splat(0x1.8p23F + 127));
  const Floats n = shifted - (0x1.8p23F + 127);
  const Floats r = multiplyAdd(n, splat(2.12194440e-4F), multiplyAdd(n, splat(-0.693359375F), bounded));
  Floats series = splat(1.0F / 720);
  series = multiplyAdd(series, r, splat(1.0F / 120));
  series = multiplyAdd(series, r, splat(1.0F / 24));
  series = multiplyAdd(series, r, splat(1.0F / 6));
  series = multiplyAdd(series, r, splat(0.5F));
  series = multiplyAdd(series, r, splat(1));
  series = multiplyAdd(series, r, splat(1));
  return x < -87 ? Floats{} : series * bitCast<Floats>(bitCast<Words>(shifted) << 23);
}

LOWBIT_END_ISA
