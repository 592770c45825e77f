// Enumerating a pyramid: the integer vectors of D entries whose magnitudes sum to K pulses.
//
// There are N(d, k) vectors of d entries and k pulses, and V(d, k) = N(d, 0) + ... + N(d, k). A first entry leaves
// some k' pulses to the rest, with either sign unless it is zero, so
//
//     N(d + 1, k) = V(d, k) + V(d, k - 1)
//
// and each row of V is a running sum over the row before it.
//
// Fischer's order sorts by the first entry as 0, 1, -1, 2, -2, ..., and then by the rest. Counted from its end, the
// entries go -k, k, ..., -1, 1, 0, and those that leave k' pulses begin at 2 V(d, k' - 1), whatever k is. So the
// functions here work on that rank, N(D, K) - 1 - code. For D = K = 2:
//
//     vector   0,2   0,-2   1,1   1,-1   -1,1   -1,-1   2,0   -2,0        V(1, .) = 1, 3, 5
//     code      0     1      2     3      4      5       6     7
//     rank      7     6      5     4      3      2       1     0
#pragma once

#include "lib/core/matrix.h"
#include "lib/core/wide.h"

namespace lowbit {

// Enough for a code of any pyramid within kMostPyramidEntries and kMostPulses.
constexpr int kMostCodeWords = 144;

// V(d, -1) ... V(d, K) for one d, each wide enough for twice the last.
struct PyramidRow {
  const Word* words = nullptr;
  int width = 0;

  constexpr const Word* sum(int pulses) const { return words + Index{pulses + 1} * width; }
};

// Writes the row after `previous` to zeroed words, one wider.
constexpr void scanPyramidRow(const PyramidRow& previous, int pulses, Word* words) {
  const int width = previous.width + 1;
  for (int k = 0; k <= pulses; k++) {
    Word* sum = words + Index{k + 1} * width;
    addWide(sum, width, sum - width, width);
    addWide(sum, width, previous.sum(k), previous.width);
    addWide(sum, width, previous.sum(k - 1), previous.width);
  }
}

// Turns a code into its rank, or a rank into its code. False if it is N(D, K) or more.
constexpr bool reverseOrder(const PyramidRow& last, int pulses, Word* number) {
  // N - 1 - x = V(K) + V(K - 1) + ~x, modulo the width. The sum carries exactly if x < N.
  for (int i = 0; i < last.width; i++) number[i] = ~number[i];
  number[last.width] = 0;
  addWide(number, last.width + 1, last.sum(pulses), last.width);
  addWide(number, last.width + 1, last.sum(pulses - 1), last.width);
  return number[last.width] != 0;
}

// `rows` are those of d = 0 ... D - 1, and the magnitudes sum to `pulses`. The code has the last row's width,
// and room for a word more.
template <class Entry>
constexpr void encodePyramid(const PyramidRow* rows, int dimensions, int pulses, const Entry* vector, Word* code) {
  const PyramidRow& last = rows[dimensions - 1];
  for (int i = 0; i < last.width; i++) code[i] = 0;
  for (int i = 0, left = pulses; left > 0; i++) {
    const PyramidRow& row = rows[dimensions - 1 - i];
    const auto entry = static_cast<int>(vector[i]);
    left -= entry < 0 ? -entry : entry;
    addWide(code, last.width, row.sum(left - 1), row.width);
    addWide(code, last.width, row.sum(entry > 0 ? left : left - 1), row.width);
  }
  reverseOrder(last, pulses, code);
}

// The rank shrinks as entries are decoded. From this width down, each has a loop of its own.
constexpr int kMostUnrolledWords = 8;

// The least k' with rank < 2 V(d, k'), which `pulses` satisfies. It is usually within a few strides, a power of two.
[[gnu::always_inline]] constexpr int pulsesLeft(const PyramidRow& row, const Word* rank, int width, int pulses,
                                                int stride) {
  const auto isAbove = [&](int left) { return isLess<1>(rank, row.sum(left < 0 ? -1 : left), width); };
  // Counting several probes at once saves the branches that no processor could predict.
  constexpr int kProbes = 4;
  int high = pulses;
  for (int passed = kProbes; passed == kProbes; high -= passed * stride) {
    passed = 0;
#pragma GCC unroll 4
    for (int probe = 1; probe <= kProbes; probe++) passed += isAbove(high - probe * stride) ? 1 : 0;
  }
  for (int jump = stride / 2; jump > 0; jump /= 2) high -= isAbove(high - jump) ? jump : 0;
  return high;
}

// Decodes the last `entries` before `end`: while the rank has kWidth words, or more than are unrolled if that is 0,
// and then with the next width.
template <int kWidth>
constexpr void decodeEntries(const PyramidRow* rows, int entries, int stride, int& pulses, Word* rank,
                             std::int32_t* end) {
  for (; entries > 0; entries--) {
    const PyramidRow row = rows[entries - 1];
    const int needed = widthOfTwice(row.sum(pulses), kWidth > 0 && kWidth < row.width ? kWidth : row.width);
    if (kWidth > 0 ? needed < kWidth : needed <= kMostUnrolledWords) break;
    const int width = kWidth > 0 ? kWidth : needed;
    const int left = pulsesLeft(row, rank, width, pulses, stride);
    subtractWide(rank, row.sum(left - 1), width);
    const int positive = isLess(rank, row.sum(left), width) ? 0 : 1;
    subtractWide(rank, row.sum(left - 1 + positive), width);
    end[-entries] = (pulses - left) * (2 * positive - 1);
    pulses = left;
  }
  if constexpr (kWidth != 1)
    decodeEntries<kWidth == 0 ? kMostUnrolledWords : kWidth - 1>(rows, entries, stride, pulses, rank, end);
}

// Uses the code up. False if it is out of range.
constexpr bool decodePyramid(const PyramidRow* rows, int dimensions, int pulses, Word* code, std::int32_t* vector) {
  if (!reverseOrder(rows[dimensions - 1], pulses, code)) return false;
  int stride = 1;
  while (2 * stride * dimensions <= pulses) stride *= 2;
  decodeEntries<0>(rows, dimensions, stride, pulses, code, vector + dimensions);
  return true;
}

// How a row of values is cut into pyramids. The last group may be short, and has pulses of its own.
struct PyramidGroups {
  Index size = 0;
  int pulses = 0;
  int lastPulses = 0;
};

// Finds pulses and a gain that make |factor (targets - gain * pulses)| small, for each column.
struct PulseSearch {
  Matrix targets;
  // Lower triangular, or absent for the identity.
  Matrix factor;
  int count = 0;
  // No entry gets more pulses.
  int cap = 0;
  Matrix pulses;
  float* gains = nullptr;
};

}  // namespace lowbit
