// Between the layout in files and the layout in memory (lib/core/layout.h).
#pragma once

#include "cpu/backend.h"
#include "lib/core/bit_rows.h"

namespace lowbit {

// Row-major, as ts/formats describes them. Each format has only some of these.
struct StoredWeights {
  std::uint8_t* codes = nullptr;
  std::uint8_t* groups = nullptr;
  std::uint8_t* scales = nullptr;
  std::uint8_t* zeros = nullptr;
  std::uint8_t* rowScales = nullptr;
  std::uint8_t* rowZeros = nullptr;
  std::uint8_t* levels = nullptr;
  std::uint8_t* starts = nullptr;
  // The least magnitude that a dual-precision level may not have.
  float overflow = 0;
  // Minifloat codes with a larger magnitude are not numbers.
  int largestCode = 0;
};

// A stored codebook is [centroid][component].
inline Index storedCodebookBytes(const Weights& weights) { return Index{weights.dimensions} << weights.codeBits(); }

inline Index storedLevelBytes(const Weights& weights) {
  if (weights.format.hasTrellis()) return kTrellisTableBytes;
  const Index runs = weights.codebookRows > 0 ? ceilDiv(weights.rows, weights.codebookRows) : 1;
  return runs * weights.codebooksInRow() * storedCodebookBytes(weights);
}

// Writes each row of whole numbers as a row of bits.
void packRows(Backend& backend, const Matrix& values, int bits, std::uint8_t* bytes);

// `codes` has a row for each output channel; the grid has a column for each.
void storeWeights(Backend& backend, const Matrix& codes, const Grid& grid, const StoredWeights& stored);

// Throws INVALID_CHECKPOINT for scales that are not finite and for codes that their arithmetic cannot hold.
void loadWeights(Backend& backend, const StoredWeights& stored, const Weights& weights);

void loadFloatWeights(Backend& backend, const Matrix& values, const Weights& weights);
// Of the weights' own type. False if one is not finite.
bool loadShortFloats(Backend& backend, const std::uint16_t* values, const Weights& weights);

}  // namespace lowbit
