// Writing the codes of lib/core/layout.h.
#pragma once

#include <cstring>

#include "lib/core/layout.h"

namespace lowbit {

// Moves one chunk of one row, a byte for each code, to its lane.
template <int kBits, int kQuads = kChunkQuads>
void writeChunk(const std::uint8_t* codes, std::uint8_t* lane) {
  constexpr int kLow = lowSliceBits(kBits);
  constexpr std::uint32_t kTop = (1U << kBits) - 1;
  constexpr int kWords = kBits * kQuads / kChunkQuads;
  std::uint32_t words[kWords] = {};
#pragma GCC unroll 8
  for (int quad = 0; quad < kQuads; quad++) {
    std::uint32_t four = 0;
    std::memcpy(&four, codes + Index{quad} * 4, 4);
    const SlicePlace low = slicePlace(0, kLow, quad);
    words[low.word] |= (four & (((1U << kLow) - 1) * 0x01010101U)) << low.shift;
    if constexpr (kLow < kBits) {
      const SlicePlace high = slicePlace(kLow * kQuads / kChunkQuads, kBits - kLow, quad);
      words[high.word] |= ((four >> kLow) & ((kTop >> kLow) * 0x01010101U)) << high.shift;
    }
  }
  for (Index word = 0; word < kWords; word++) std::memcpy(lane + word * kWordBytes, &words[word], 4);
}

}  // namespace lowbit
