// A square window that slides over square pictures. A picture is a row for each pixel, line after line, and a column
// for each channel. Pictures follow each other.
#pragma once

#include "lib/core/matrix.h"

namespace lowbit {

struct Patches {
  // Of the picture that is read. 0 where there are no patches.
  Index side = 0;
  Index size = 1;
  Index stride = 1;
  Index padding = 0;

  explicit operator bool() const { return side > 0; }
  Index outputSide() const { return (side + 2 * padding - size) / stride + 1; }
  Index outputRows(Index inputRows) const { return inputRows / (side * side) * outputSide() * outputSide(); }

  // Calls body(tap, input row) for the pixels of a patch, line after line. The row is -1 in the padding.
  template <class Body>
  void forPixels(Index patch, const Body& body) const {
    const Index across = outputSide();
    const Index firstLine = patch / (across * across) * side;
    const Index top = patch / across % across * stride - padding;
    const Index left = patch % across * stride - padding;
    for (Index y = top, tap = 0; y < top + size; y++) {
      for (Index x = left; x < left + size; x++)
        body(tap++, y >= 0 && y < side && x >= 0 && x < side ? (firstLine + y) * side + x : -1);
    }
  }
};

// What becomes of a patch: its pixels side by side with zeros for the padding, or one number for each channel.
enum class Pooling : std::uint8_t { kNone, kLargest, kMean };

}  // namespace lowbit
