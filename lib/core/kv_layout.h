// The KV cache is a pool of pages of 32 positions. A page holds the keys and then the values of each key-value
// head of some decoder layers. As floats or halves:
//
//   keys    [dimension][32 positions]
//   values  [dimension / 32][32 positions][32 dimensions]
//
// Both are float panels, so attention runs on the tile of the float product.
//
// Packed, a head is low + scale * code, with a low and a scale for each position. The codes are chunks of
// lib/core/layout.h, one for 32 dimensions. In keys its rows are positions and its columns dimensions, and in values
// the reverse. After the chunks come 32 bfloat16 scales and 32 bfloat16 lows.
#pragma once

#include <vector>

#include "lib/core/layout.h"

namespace lowbit {

static_assert(kPageTokens == kPanelRows);

struct CacheFormat {
  // 32 and 16 are floats; 8, 4 and 3 are packed.
  int bits = 32;
  // The part of a head's least and largest values that its codes reach.
  float clip = 1;

  bool isPacked() const { return bits <= 8; }
  Index chunkBytes() const { return Index{bits} * kWordBytes; }
  Index codeBytes(Index headSize) const { return ceilDiv(headSize, kChunkColumns) * chunkBytes(); }
  Index valueBytes(Index headSize) const { return codeBytes(headSize) + (isPacked() ? kWordBytes : 0); }
  Index keyBytes(Index headSize) const { return isPacked() ? valueBytes(headSize) : headSize * kPageTokens * bits / 8; }
};

// A sequence lists its pages of recurrent state first, and then for each 32 positions one page of each table. The
// layers of a table have one window, so its old pages can be freed.
struct PageLayout {
  Index pageBytes = 0;
  Index statePages = 0;
  // Of each table.
  std::vector<Index> windows;

  Index indexOf(Index table, Index position) const {
    return statePages + position / kPageTokens * std::ssize(windows) + table;
  }
  Index pagesFor(Index tokens) const { return statePages + ceilDiv(tokens, kPageTokens) * std::ssize(windows); }
};

}  // namespace lowbit
