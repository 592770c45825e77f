// Unsigned integers of several 64-bit words, lowest first. Nothing here allocates, so any back end can use it.
#pragma once

#include <cstdint>

namespace lowbit {

using Word = std::uint64_t;

// sum += addend, which has no more words. The sum must have room.
constexpr void addWide(Word* sum, int width, const Word* addend, int addendWidth) {
  Word carry = 0;
  for (int i = 0; i < addendWidth || (carry != 0 && i < width); i++) {
    const Word partial = sum[i] + carry;
    sum[i] = partial + (i < addendWidth ? addend[i] : 0);
    carry = static_cast<Word>(partial < carry) + static_cast<Word>(sum[i] < partial);
  }
}

// difference = minuend - subtrahend, modulo the width. Returns the borrow: whether the subtrahend was larger.
constexpr bool subtractWide(Word* difference, const Word* minuend, const Word* subtrahend, int width) {
  Word borrow = 0;
  for (int i = 0; i < width; i++) {
    const Word partial = minuend[i] - subtrahend[i];
    const Word next = static_cast<Word>(minuend[i] < subtrahend[i]) + static_cast<Word>(partial < borrow);
    difference[i] = partial - borrow;
    borrow = next;
  }
  return borrow != 0;
}

constexpr bool isLess(const Word* a, const Word* b, int width) {
  int i = width - 1;
  while (i > 0 && a[i] == b[i]) i--;
  return a[i] < b[i];
}

// a < 2 b, where 2 b fits the width.
constexpr bool isLessThanTwice(const Word* a, const Word* b, int width) {
  for (int i = width - 1; i > 0; i--) {
    const Word twice = b[i] << 1 | b[i - 1] >> 63;
    if (a[i] != twice) return a[i] < twice;
  }
  return a[0] < b[0] << 1;
}

// The words that twice the number needs, or `width` if that is fewer.
constexpr int widthOfTwice(const Word* number, int width) {
  while (width > 1 && number[width - 1] == 0 && number[width - 2] >> 63 == 0) width--;
  return width;
}

}  // namespace lowbit
