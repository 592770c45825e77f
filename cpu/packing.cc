#include "cpu/packing.h"

#include <algorithm>
#include <cmath>
#include <optional>

#include "cpu/chunk_writer.h"
#include "lib/core/failure.h"

namespace lowbit {
namespace {

void writeBits(const float* values, Index stride, Index count, int bits, std::uint8_t* bytes) {
  const auto top = static_cast<float>((1 << bits) - 1);
  writeBitRow(count, bits, bytes,
              [&](Index i) { return values[i * stride] > 0 ? std::min(values[i * stride], top) : 0; });
}

// The codes that a group may use, judged by the bits of `mask`, and the one that stands for zero.
struct CodeRange {
  int zero = 0;
  int lowest = 0;
  int highest = 255;
  int mask = 255;
};

// Moves one chunk of one row to its lane. `count` codes are real, and the rest become zero weights.
template <int kBits, int kQuads>
bool loadChunk(const std::uint8_t* stored, Index count, CodeRange range, std::uint8_t* lane) {
  constexpr std::uint32_t kTop = (1U << kBits) - 1;
  constexpr int kCodes = 4 * kQuads;
  std::uint8_t codes[kCodes];
  if (count == kCodes) {
    for (Index octet = 0; octet < kCodes / 8; octet++) {
      std::uint64_t packed = 0;
      std::memcpy(&packed, stored + octet * kBits, kBits);
#pragma GCC unroll 8
      for (int i = 0; i < 8; i++) codes[octet * 8 + i] = (packed >> (i * kBits)) & kTop;
    }
  } else {
    for (Index i = 0; i < kCodes; i++) codes[i] = i < count ? readBits(stored, i, kBits) : range.zero;
  }
  writeChunk<kBits, kQuads>(codes, lane);
  if (range.lowest <= 0 && range.highest >= static_cast<int>(kTop)) return true;
  return std::all_of(codes, codes + kCodes,
                     [&](int code) { return code >= range.lowest && (code & range.mask) <= range.highest; });
}

struct LoadedGroup {
  float scale = 1;
  int zero = 0;
  // If positive, multiplier * (code - zero) must fit INT8.
  int multiplier = 0;
};

// Copies a group's data to its lane.
LoadedGroup loadGroup(const StoredWeights& stored, const Weights& weights, Index row, Index group) {
  const Index groups = weights.storedGroups();
  const Index lane = row % kPanelRows;
  const int bits = weights.bits;
  std::uint8_t* data = weights.groupsOf(row) + group * weights.groupBytes();
  const auto loadScale = [&] {
    std::uint16_t half = 0;
    std::memcpy(&half, stored.scales + (row * groups + group) * 2, 2);
    std::memcpy(data + lane * 2, &half, 2);
    return fromBfloat(half);
  };
  switch (weights.format.groupData) {
    case GroupData::kNone:
    case GroupData::kSpan:
      return {};
    case GroupData::kMultiplierAndZero:
      if (stored.groups == nullptr) return {.zero = 128};
      data[lane] = stored.groups[row * groups + group];
      return {.zero = data[lane] & ((1 << bits) - 1), .multiplier = (data[lane] >> bits) + 1};
    case GroupData::kScaleAndZero: {
      const auto zero = static_cast<int>(readBits(stored.zeros + row * packedRowBytes(groups, bits), group, bits));
      data[Index{2} * kPanelRows + lane] = zero;
      return {loadScale(), zero};
    }
    case GroupData::kScale:
      return {stored.scales == nullptr ? 1 : loadScale()};
  }
  __builtin_unreachable();
}

// Nothing if the group is not valid.
std::optional<CodeRange> allowedCodes(const StoredWeights& stored, const Weights& weights, LoadedGroup group) {
  const auto [scale, zero, multiplier] = group;
  if (!std::isfinite(scale)) return std::nullopt;
  switch (weights.format.decoding) {
    case Decoding::kFloat:
    case Decoding::kCodebook:
    case Decoding::kTrellis:
    case Decoding::kBlocks:
      return CodeRange{};
    case Decoding::kAffine:
      return multiplier > 0 ? CodeRange{zero, zero - 128 / multiplier, zero + 127 / multiplier} : CodeRange{zero};
    case Decoding::kE4m3: {
      if (scale < kSmallestNormalE4m3 || scale >= stored.overflow) return std::nullopt;
      const int reach = static_cast<int>(std::min(256.0, std::ceil(double{stored.overflow} / scale))) - 1;
      return CodeRange{zero, zero - reach, zero + reach};
    }
    case Decoding::kMinifloat:
      return CodeRange{0, 0, stored.largestCode, (1 << (weights.bits - 1)) - 1};
  }
  __builtin_unreachable();
}

// kBits are those of a weight.
template <int kBits, int kDimensions = 1>
bool loadRow(const StoredWeights& stored, const Weights& weights, Index row) {
  constexpr Index kChunkCodes = kChunkColumns / kDimensions;
  const Index count = vectorCount(weights.columns, weights.dimensions);
  const std::uint8_t* codes = stored.codes + row * packedRowBytes(count, kBits * kDimensions);
  std::memcpy(weights.rowScales() + row, stored.rowScales + row * 4, 4);
  weights.rowScales()[row] /= weights.format.levelUnit;
  if (weights.shifted) std::memcpy(weights.rowZeros() + row, stored.rowZeros + row * 4, 4);
  bool valid = std::isfinite(weights.rowScales()[row]) && (!weights.shifted || std::isfinite(weights.rowZeros()[row]));
  for (Index group = 0, chunk = 0; group < weights.storedGroups(); group++) {
    const std::optional<CodeRange> range = allowedCodes(stored, weights, loadGroup(stored, weights, row, group));
    if (!range) return false;
    for (; chunk < lesser((group + 1) * weights.groupChunks, weights.chunks()); chunk++) {
      valid &= loadChunk<kBits * kDimensions, kChunkQuads / kDimensions>(
          codes + chunk * kBits * 4, lesser(kChunkCodes, count - chunk * kChunkCodes), *range,
          weights.codesOf(row) + chunk * kBits * kWordBytes);
    }
  }
  return valid;
}

// Writes a codebook's tables. `quad` says which four rows of a panel, for narrow codes.
void loadCodebook(const std::uint8_t* stored, const Weights& weights, Index quad, std::uint8_t* codebook) {
  const Index centroids = Index{1} << weights.codeBits();
  for (Index component = 0; component < weights.dimensions; component++) {
    std::uint8_t* table = codebook + component * weights.codebookBytes() / weights.dimensions + quad * 16;
    for (Index centroid = 0; centroid < centroids; centroid++) {
      const std::uint8_t before = centroid % 128 < 16 ? 128 : stored[(centroid - 16) * weights.dimensions + component];
      table[centroid] = stored[centroid * weights.dimensions + component] ^ before;
    }
  }
}

void loadCodebooks(const std::uint8_t* stored, const Weights& weights) {
  const bool narrow = weights.codeBits() <= 4;
  const Index rows = weights.codebookRows > 0 ? weights.rows : narrow ? kPanelRows : 1;
  for (Index row = 0; row < rows; row += narrow ? 4 : greater(weights.codebookRows, 1)) {
    const Index first = weights.codebookRows > 0 ? row / weights.codebookRows * weights.codebooksInRow() : 0;
    for (Index codebook = 0; codebook < weights.codebooksInRow(); codebook++) {
      loadCodebook(stored + (first + codebook) * storedCodebookBytes(weights), weights,
                   narrow ? row % kPanelRows / 4 : 0, weights.codebooksOf(row) + codebook * weights.codebookBytes());
    }
  }
}

void loadTrellis(Backend& backend, const StoredWeights& parts, const Weights& weights) {
  std::memcpy(weights.trellisStarts(), parts.starts, weights.rows * 4);
  const std::uint8_t* stored = parts.levels;
  const std::uint8_t* inner = stored + kTrellisOuterEntries;
  if (*std::max_element(stored, inner) + *std::max_element(inner, inner + kTrellisInnerEntries) >= kTrellisLevels)
    throw Failure("INVALID_CHECKPOINT", "A trellis's levels leave 7 bits.");
  std::uint8_t* tables = weights.trellisTables();
  std::memcpy(tables, stored, kTrellisTableBytes);
  for (int entry = 16; entry < kTrellisOuterEntries; entry++) tables[entry] ^= stored[entry - 16];
  if (backend.kernels.wrapping == nullptr) return;
  backend.pool.forRanges(weights.rows, kPanelRows, [&](Index first, Index /*end*/, int /*thread*/) {
    backend.kernels.wrapping->measureHeadroom(weights, first);
  });
}

template <class Element>
void interleaveRows(Backend& backend, const Element* values, Index stride, const Weights& weights) {
  backend.pool.forRanges(weights.rows, kPanelRows, [&](Index first, Index end, int /*thread*/) {
    auto* panel = reinterpret_cast<Element*>(weights.codesOf(first));
    for (Index left = 0; left < weights.columns; left += kChunkColumns) {
      const Index right = lesser(left + kChunkColumns, weights.columns);
      for (Index row = first; row < end; row++) {
        for (Index column = left; column < right; column++)
          panel[column * kPanelRows + row - first] = values[row * stride + column];
      }
    }
  });
}

}  // namespace

void packRows(Backend& backend, const Matrix& values, int bits, std::uint8_t* bytes) {
  backend.pool.forRows(values.rows, values.columns, [&](Index row, int /*thread*/) {
    writeBits(values.row(row), 1, values.columns, bits, bytes + row * packedRowBytes(values.columns, bits));
  });
}

void storeWeights(Backend& backend, const Matrix& codes, const Grid& grid, const StoredWeights& stored) {
  const Index groups = grid.scales.rows;
  const int bits = grid.bits;
  backend.pool.forRows(codes.rows, codes.columns, [&](Index row, int /*thread*/) {
    writeBits(codes.row(row), 1, codes.columns, bits, stored.codes + row * packedRowBytes(codes.columns, bits));
    if (stored.zeros != nullptr) {
      writeBits(grid.zeros.data + row, grid.zeros.stride, groups, bits,
                stored.zeros + row * packedRowBytes(groups, bits));
    }
    for (Index group = 0; stored.scales != nullptr && group < groups; group++) {
      const auto scale = static_cast<std::uint16_t>(bitCast<std::uint32_t>(grid.scales.row(group)[row]) >> 16);
      std::memcpy(stored.scales + (row * groups + group) * 2, &scale, 2);
    }
    const float* rowScales = grid.rowScales == nullptr ? grid.scales.data : grid.rowScales;
    if (stored.rowScales != nullptr) std::memcpy(stored.rowScales + row * 4, rowScales + row, 4);
    if (stored.rowZeros != nullptr) std::memcpy(stored.rowZeros + row * 4, grid.zeros.data + row, 4);
    for (Index group = 0; stored.groups != nullptr && group < groups; group++) {
      const float multiplier = std::nearbyint(grid.scales.row(group)[row] / grid.rowScales[row]);
      const float byte = (multiplier - 1) * static_cast<float>(1 << bits) + grid.zeros.row(group)[row];
      writeBits(&byte, 1, 1, 8, stored.groups + row * groups + group);
    }
  });
}

void loadWeights(Backend& backend, const StoredWeights& stored, const Weights& weights) {
  constexpr decltype(&loadRow<2>) kLoaders[] = {loadRow<2>, loadRow<3>, loadRow<4>, loadRow<5>,
                                                loadRow<6>, nullptr,    loadRow<8>};
  constexpr decltype(&loadRow<2>) kPairLoaders[] = {loadRow<2, 2>, loadRow<3, 2>, loadRow<4, 2>};
  const auto loader =
      weights.dimensions == 4 ? loadRow<2, 4> : (weights.dimensions == 2 ? kPairLoaders : kLoaders)[weights.bits - 2];
  std::atomic<bool> valid{true};
  backend.pool.forRanges(weights.rows, kPanelRows, [&](Index first, Index end, int /*thread*/) {
    for (Index row = first; row < end; row++) {
      if (!loader(stored, weights, row)) valid = false;
    }
  });
  if (!valid) throw Failure("INVALID_CHECKPOINT", "A scale is not finite, or a code leaves INT8 or its minifloat.");
  if (weights.format.hasCodebooks()) loadCodebooks(stored.levels, weights);
  if (weights.format.hasTrellis()) loadTrellis(backend, stored, weights);
}

void loadFloatWeights(Backend& backend, const Matrix& values, const Weights& weights) {
  interleaveRows(backend, values.data, values.stride, weights);
}

bool loadShortFloats(Backend& backend, const std::uint16_t* values, const Weights& weights) {
  interleaveRows(backend, values, weights.columns, weights);
  const std::uint16_t exponent = weights.format.floatType == FloatType::kHalf ? 0x7c00 : 0x7f80;
  std::atomic<bool> finite{true};
  backend.pool.forRows(weights.rows, weights.columns, [&](Index row, int /*thread*/) {
    const std::uint16_t* own = values + row * weights.columns;
    if (std::count_if(own, own + weights.columns, [=](std::uint16_t bits) { return (bits & exponent) == exponent; }) >
        0)
      finite = false;
  });
  return finite;
}

}  // namespace lowbit
