// Prompts on AMX. An unpacked strip is [quad][64 rows], so 16 quads of 16 rows are a tile as they lie.
#pragma once

#include "cpu/kernels/unpacked_rows.h"

LOWBIT_BEGIN_ISA

constexpr Index kTileHeight = 16;
constexpr Index kTileColumns = 64;
constexpr Index kQuadBytes = Index{kWideVectors} * kVectorBytes;

struct alignas(64) TileSettings {
  std::uint8_t palette = 1;
  std::uint8_t reserved[15] = {};
  std::uint16_t rowBytes[16] = {64, 64, 64, 64, 64, 64, 64, 64};
  std::uint8_t rows[16] = {16, 16, 16, 16, 16, 16, 16, 16};
};

// Tiles 0 to 3 are the sums of 32 tokens and 32 rows, 4 and 5 the tokens, and 6 and 7 the rows.
inline void sumTiles(const PreparedRows& input, Index token, Index columns, const Words* unpacked,
                     Words (&sums)[2 * kTileHeight][2]) {
  unroll<4>([&](auto tile) LOWBIT_LAMBDA { clearTile<decltype(tile)::value>(); });
  const std::int8_t* codes = input.codes + token * input.stride;
  for (Index column = 0; column < columns; column += kTileColumns, unpacked += kTileHeight * kWideVectors) {
    loadTile<4>(codes + column, input.stride);
    loadTile<6>(unpacked, kQuadBytes);
    multiplyTiles<0, 4, 6>();
    loadTile<7>(unpacked + 1, kQuadBytes);
    multiplyTiles<1, 4, 7>();
    loadTile<5>(codes + kTileHeight * input.stride + column, input.stride);
    multiplyTiles<2, 5, 6>();
    multiplyTiles<3, 5, 7>();
  }
  unroll<4>([&](auto tile) LOWBIT_LAMBDA {
    storeTile<decltype(tile)::value>(&sums[tile / 2 * kTileHeight][tile % 2], sizeof(sums[0]));
  });
}

// Does nothing and returns false for other weights, or too few tokens.
inline bool tileProduct(const PackedProduct& product) {
  constexpr Index kTokens = 2 * kTileHeight;
  static constexpr TileSettings kSettings;
  const Weights& weights = *product.weights;
  const UnpackedRows rows = unpackedRowsOf(weights);
  if (rows.unpack == nullptr || product.endToken - product.firstToken < kTokens) return false;
  auto* unpacked = reinterpret_cast<Words*>(product.scratch);
  rows.unpack(weights, product.firstRow, unpacked);
  // Past the last chunk, zeros meet whatever pads the tokens' last cache line.
  const Index columns = weights.chunks() * kChunkColumns;
  std::memset(product.scratch + columns / 4 * kQuadBytes, 0, columns % kTileColumns / 4 * kQuadBytes);
  configureTiles(&kSettings);
  for (Index token = product.firstToken; token < product.endToken; token += kTokens) {
    // The last tile overlaps the one before it.
    const Index first = lesser(token, product.endToken - kTokens);
    for (Index v = 0; v < kWideVectors && product.firstRow + v * kLanes < weights.rows; v += 2) {
      Words sums[kTokens][2];
      sumTiles(*product.input, first, columns, unpacked + v, sums);
      writeIntegerTile(product, token, kTokens - (token - first), product.firstRow + v * kLanes, 2, sums[token - first],
                       rows.zero);
    }
  }
  releaseTiles();
  return true;
}

LOWBIT_END_ISA
