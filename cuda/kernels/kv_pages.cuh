// A head in a page of the device's cache. It has the size that lib/core/kv_layout.h gives, and rounds as the CPU does.
// But no two positions share a word, so that warps can write them at once:
//
//   keys    [element][32 positions]    a lane scores a position
//   values  [32 positions][element]    a lane sums a dimension
//
// An element is a float, a half, or a word of a chunk of lib/core/layout.h. Scales and lows follow the chunks.
#pragma once

#include "cuda/kernels/layer.cuh"

namespace lowbit::cuda {

__device__ inline float widen(float value) { return value; }

// Saturates, and keeps NaN.
__device__ inline std::uint16_t nearestHalf(float value) {
  constexpr float kLargest = 65504;
  std::uint16_t bits;
  asm("cvt.rn.f16.f32 %0, %1;" : "=h"(bits) : "f"(fabsf(value) > kLargest ? copysignf(kLargest, value) : value));
  return bits;
}

class CachedHead {
 public:
  __device__ CachedHead(std::uint8_t* page, int bits, int size, bool isKey, int slot)
      : page_(page),
        bits_(bits),
        size_(size),
        elements_(bits <= 8 ? (size + kChunkColumns - 1) / kChunkColumns * bits : size),
        first_(isKey ? slot : slot * elements_),
        stride_(isKey ? kPageTokens : 1),
        slot_(slot) {}

  __device__ CachedHead valueAt(int slot) const { return {page_, bits_, size_, false, slot}; }
  __device__ float scale() const { return widenBfloat(scales()[0]); }
  __device__ float low() const { return widenBfloat(scales()[kPageTokens]); }

  // Of a key that is not packed.
  __device__ __forceinline__ float dot(const float* query) const {
    const auto sumOver = [&](const auto* elements) {
      float sum = 0;
#pragma unroll 8
      for (int i = 0; i < size_; i++) sum = fmaf(query[i], widen(elements[i * kPageTokens]), sum);
      return sum;
    };
    return bits_ == 32 ? sumOver(&element<float>(0)) : sumOver(&element<std::uint16_t>(0));
  }

  // Calls body(read), where read(slot) is dimension i of that slot's value: a float, or its code. The format is chosen
  // here, outside the body's loop. This is the page's first value.
  template <class Body>
  __device__ __forceinline__ void withDimension(int i, Body body) const {
    const int stride = elements_;
    const auto ofFloats = [&](const auto* first) { body([=](int slot) { return widen(first[slot * stride]); }); };
    if (bits_ == 32) return ofFloats(&element<float>(i));
    if (bits_ == 16) return ofFloats(&element<std::uint16_t>(i));
    const auto sliceAt = [&](int firstWord, int width) {
      const SlicePlace place = slicePlace(firstWord, width, i % kChunkColumns / 4);
      const unsigned* first = &element<unsigned>(i / kChunkColumns * bits_ + place.word);
      const int shift = place.shift + i % 4 * 8;
      return [=](int slot) { return first[slot * stride] >> shift & ((1U << width) - 1); };
    };
    const auto low = sliceAt(0, lowSliceBits(bits_));
    if (bits_ != 3) return body(low);
    body([=, high = sliceAt(2, 1)](int slot) { return low(slot) | high(slot) << 2; });
  }

  __device__ unsigned codes(int quad) const {
    return QuadPlace(bits_, kChunkQuads, quad % kChunkQuads)
        .read(&element<unsigned>(quad / kChunkQuads * bits_), stride_);
  }

  // By a whole warp. Lane l reads only the values l, l + 32, ...
  __device__ void write(const float* values, float clip) const {
    if (bits_ <= 8) return pack(values, clip);
    for (int i = laneIndex(); i < size_; i += kWarp) {
      if (bits_ == 32) {
        element<float>(i) = values[i];
      } else {
        element<std::uint16_t>(i) = nearestHalf(values[i]);
      }
    }
  }

 private:
  template <class Element>
  __device__ Element& element(int index) const {
    return reinterpret_cast<Element*>(page_)[first_ + index * stride_];
  }

  __device__ std::uint16_t* scales() const {
    return reinterpret_cast<std::uint16_t*>(page_ + elements_ * kWordBytes) + slot_;
  }

  __device__ void pack(const float* values, float clip) const {
    float negatedLeast = -kInfinity;
    float most = -kInfinity;
    bool finite = true;
    for (int i = laneIndex(); i < size_; i += kWarp) {
      negatedLeast = fmaxf(negatedLeast, -values[i]);
      most = fmaxf(most, values[i]);
      finite &= fabsf(values[i]) < kInfinity;
    }
    const auto top = static_cast<float>((1 << bits_) - 1);
    const unsigned lowBits = nearestBfloatBits(-acrossWarp(negatedLeast, Larger()) * clip);
    const float range = acrossWarp(most, Larger()) * clip - widenBfloat(lowBits);
    // A head that is not finite gets such a scale, which carries the fault on.
    const unsigned scaleBits =
        __all_sync(kAllLanes, finite) ? (__float_as_uint(range > 0 ? range / top : 0) + 0xffffU) >> 16 : 0x7fc0U;
    if (laneIndex() == 0) {
      scales()[0] = scaleBits;
      scales()[kPageTokens] = lowBits;
    }
    const float reciprocal = 1 / widenBfloat(scaleBits);
    const int lowWidth = lowSliceBits(bits_);
    for (int first = 0; first < size_; first += kChunkColumns) {
      const int i = first + laneIndex();
      const unsigned code = i < size_ ? rintf(clamp((values[i] - widenBfloat(lowBits)) * reciprocal, 0, top)) : 0;
      for (int word = 0; word < bits_; word++) {
        // Only codes of 3 bits have a second slice.
        const bool isLow = word < lowWidth;
        const SlicePlace place = slicePlace(isLow ? 0 : lowWidth, isLow ? lowWidth : 1, laneIndex() / 4);
        const unsigned slice = isLow ? code & ((1U << lowWidth) - 1) : code >> lowWidth;
        const unsigned all = __reduce_or_sync(kAllLanes, place.word == word ? slice << (place.shift + i % 4 * 8) : 0);
        if (laneIndex() == 0) element<unsigned>(first / kChunkColumns * bits_ + word) = all;
      }
    }
  }

  std::uint8_t* page_;
  int bits_;
  int size_;
  int elements_;
  int first_;
  int stride_;
  int slot_;
};

}  // namespace lowbit::cuda
