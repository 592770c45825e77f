// Unsigned integers of several 64-bit words, lowest first. Nothing here allocates, so any back end can use it.
#pragma once

#include <cstdint>

namespace lowbit {

using Word = std::uint64_t;
using DoubleWord = unsigned __int128;

// sum += addend, which has no more words. The sum must have room.
constexpr void addWide(Word* sum, int width, const Word* addend, int addendWidth) {
  Word carry = 0;
  for (int i = 0; i < addendWidth || (carry != 0 && i < width); i++) {
    const Word partial = sum[i] + carry;
    sum[i] = partial + (i < addendWidth ? addend[i] : 0);
    carry = static_cast<Word>(partial < carry) + static_cast<Word>(sum[i] < partial);
  }
}

// difference -= subtrahend, which is no larger.
[[gnu::always_inline]] constexpr void subtractWide(Word* difference, const Word* subtrahend, int width) {
  Word borrow = 0;
#pragma GCC unroll 8
  for (int i = 0; i < width; i++) {
    const DoubleWord result = DoubleWord{difference[i]} - subtrahend[i] - borrow;
    difference[i] = static_cast<Word>(result);
    borrow = static_cast<Word>(result >> 127);
  }
}

// a >> kShift < b, for a shift of 0 or 1. The top two words nearly always decide, and do so without a branch.
template <int kShift = 0>
[[gnu::always_inline]] constexpr bool isLess(const Word* a, const Word* b, int width) {
  if (width == 1) return a[0] >> kShift < b[0];
  const DoubleWord top = (DoubleWord{a[width - 1]} << 64 | a[width - 2]) >> kShift;
  const DoubleWord other = DoubleWord{b[width - 1]} << 64 | b[width - 2];
  if (top != other) [[likely]]
    return top < other;
  for (int i = width - 3; i >= 0; i--) {
    const auto word = static_cast<Word>((DoubleWord{a[i + 1]} << 64 | a[i]) >> kShift);
    if (word != b[i]) return word < b[i];
  }
  return false;
}

// The words that twice the number needs, or `width` if that is fewer.
constexpr int widthOfTwice(const Word* number, int width) {
  while (width > 1 && number[width - 1] == 0 && number[width - 2] >> 63 == 0) width--;
  return width;
}

}  // namespace lowbit
