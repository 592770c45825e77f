// The high part of bit-split weights, as lists of lookups. Its weights are scale * h, with h from -2 to 2.
//
// The stored channels form groups of four. In a group, a row's weights are one or two patterns, for |h| >= 1 and
// for |h| = 2, and a pattern is four bits for the channels that are added and four for those subtracted. A table
// holds the sum of activations of every pattern that occurs, and a row lists the entries of its non-zero patterns:
//
//   h = 1 0 -2 0   ->   (x0 - x2) + (-x2)
//
// Groups are gathered into tiles whose tables stay in the cache. For n channels, a table is
//
//   zero | x (n entries) | -x (n entries) | sums, each of two earlier entries
#pragma once

#include <vector>

#include "lib/core/matrix.h"

namespace lowbit {

// Rows are sorted by the length of their lists within a strip, and summed a slice at a time. A slice's lists are
// interleaved, and padded with the zero entry.
constexpr Index kLookupStripRows = 128;
constexpr int kSliceRows = 8;
// An entry is held as its offset in a table of one float, which an address can scale for wider ones.
constexpr int kEntryUnit = sizeof(float);

struct LookupSlice {
  std::uint32_t length;
  std::uint8_t rows[kSliceRows];
};

struct TableSum {
  std::uint16_t first;
  std::uint16_t second;
};

struct LookupTile {
  struct Start {
    Index slice;
    Index entry;
  };

  std::vector<std::int32_t> channels;
  std::vector<TableSum> sums;
  // Strip after strip, with where each starts, and where the last ends.
  std::vector<LookupSlice> slices;
  std::vector<std::uint16_t> entries;
  std::vector<Start> strips;
};

struct HighPlanes {
  Index rows = 0;
  Index columns = 0;
  std::vector<float> scales;
  std::vector<LookupTile> tiles;
};

}  // namespace lowbit
