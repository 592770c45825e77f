// Where the processor would raise #GP or #UD, the model ends the process.
#pragma once

#include <algorithm>
#include <cstdlib>

#include "cpu/simd/avx512.h"

LOWBIT_BEGIN_ISA

struct Tile {
  int rows = 0;
  int rowBytes = 0;
  std::uint8_t bytes[16][64] = {};
};

inline thread_local Tile tiles[8];

inline void faultUnless(bool holds) {
  if (!holds) std::abort();
}

inline Tile& configured(int index) {
  faultUnless(tiles[index].rows > 0 && tiles[index].rowBytes % 4 == 0);
  return tiles[index];
}

// LDTILECFG: | palette | first row | 14 reserved | 16 words of bytes per row | 16 bytes of rows |
inline void configureTiles(const void* settings) {
  const auto* bytes = static_cast<const std::uint8_t*>(settings);
  faultUnless(bytes[0] == 1 && std::count(bytes + 1, bytes + 16, 0) == 15);
  for (int index = 0; index < 16; index++) {
    const Tile tile{bytes[48 + index], bytes[16 + 2 * index] | bytes[17 + 2 * index] << 8};
    faultUnless(tile.rows <= (index < 8 ? 16 : 0) && tile.rowBytes <= 64 && (tile.rows == 0) == (tile.rowBytes == 0));
    if (index < 8) tiles[index] = tile;
  }
}

// TILERELEASE
inline void releaseTiles() { std::fill_n(tiles, 8, Tile{}); }

// TILEZERO
template <int kTile>
void clearTile() {
  std::memset(configured(kTile).bytes, 0, sizeof(Tile::bytes));
}

// TILELOADD
template <int kTile>
void loadTile(const void* from, std::int64_t stride) {
  clearTile<kTile>();
  Tile& tile = tiles[kTile];
  for (int row = 0; row < tile.rows; row++)
    std::memcpy(tile.bytes[row], static_cast<const std::uint8_t*>(from) + row * stride, tile.rowBytes);
}

// TILESTORED
template <int kTile>
void storeTile(void* to, std::int64_t stride) {
  const Tile& tile = configured(kTile);
  for (int row = 0; row < tile.rows; row++)
    std::memcpy(static_cast<std::uint8_t*>(to) + row * stride, tile.bytes[row], tile.rowBytes);
}

// TDPBSUD
template <int kSums, int kSigned, int kUnsigned>
void multiplyTiles() {
  static_assert(kSums != kSigned && kSums != kUnsigned && kSigned != kUnsigned);
  Tile& sums = configured(kSums);
  const Tile& left = configured(kSigned);
  const Tile& right = configured(kUnsigned);
  faultUnless(sums.rows == left.rows && left.rowBytes == 4 * right.rows && sums.rowBytes == right.rowBytes);
  for (int m = 0; m < sums.rows; m++) {
    std::uint32_t row[16];
    std::memcpy(row, sums.bytes[m], sizeof(row));
    for (int k = 0; k < right.rows; k++) {
      for (int i = 0; i < sums.rowBytes; i++)
        row[i / 4] += static_cast<std::int8_t>(left.bytes[m][4 * k + i % 4]) * right.bytes[k][i];
    }
    std::memcpy(sums.bytes[m], row, sizeof(row));
  }
}

LOWBIT_END_ISA
