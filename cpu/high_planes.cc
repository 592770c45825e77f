#include "cpu/high_planes.h"

#include <algorithm>
#include <array>
#include <bit>
#include <bitset>
#include <numeric>

#include "lib/core/bit_rows.h"
#include "lib/core/failure.h"

namespace lowbit {
namespace {

constexpr Index kGroupChannels = 4;
constexpr Index kTableEntries = 2048;

struct LookupStrip {
  std::vector<LookupSlice> slices;
  std::vector<std::uint16_t> entries;
};

// [row][group][level]: the channels to add in the low four bits, and those to subtract in the high four.
class Patterns {
 public:
  Patterns(Backend& backend, const std::uint8_t* digits, int bits, Index rows, Index channels)
      : levels_(bits - 1), groups_(ceilDiv(channels, kGroupChannels)), patterns_(rows * groups_ * levels_) {
    std::atomic<bool> valid{true};
    backend.pool.forRows(rows, channels, [&](Index row, int /*thread*/) {
      const std::uint8_t* own = digits + row * packedRowBytes(channels, bits);
      for (Index channel = 0; channel < channels; channel++) {
        const std::uint32_t digit = readBits(own, channel, bits);
        const Index magnitude = digit & ((1U << levels_) - 1);
        const Index bit = channel % kGroupChannels + (digit >> levels_) * kGroupChannels;
        std::uint8_t* levels = &patterns_[(row * groups_ + channel / kGroupChannels) * levels_];
        levels[0] |= (magnitude > 0 ? 1 : 0) << bit;
        levels[levels_ - 1] |= (magnitude > 1 ? 1 : 0) << bit;
        if (magnitude > 2) valid = false;
      }
    });
    if (!valid) throw Failure("INVALID_CHECKPOINT", "A high part is larger than 2.");
  }

  Index groups() const { return groups_; }

  // Calls body(group, pattern) for those that are not zero.
  template <class Body>
  void forRow(Index row, Index firstGroup, Index endGroup, const Body& body) const {
    for (Index group = firstGroup; group < endGroup; group++) {
      for (Index level = 0; level < levels_; level++) {
        const unsigned pattern = patterns_[(row * groups_ + group) * levels_ + level];
        if (pattern != 0) body(group, pattern);
      }
    }
  }

 private:
  Index levels_;
  Index groups_;
  std::vector<std::uint8_t> patterns_;
};

// The patterns of two or more bits that occur, and those that they are built from by adding their lowest bit.
std::vector<std::bitset<256>> neededSums(const Patterns& patterns, Index rows) {
  std::vector<std::bitset<256>> needed(patterns.groups());
  for (Index row = 0; row < rows; row++) {
    patterns.forRow(row, 0, patterns.groups(), [&](Index group, unsigned pattern) {
      for (; !std::has_single_bit(pattern); pattern &= pattern - 1) needed[group][pattern] = true;
    });
  }
  return needed;
}

// For each group of a tile, the entry of each pattern.
using EntryMap = std::vector<std::array<std::uint16_t, 256>>;

EntryMap layOutTable(const std::bitset<256>* needed, LookupTile& tile) {
  const Index channels = std::ssize(tile.channels);
  EntryMap entries(ceilDiv(channels, kGroupChannels));
  for (Index group = 0; group < std::ssize(entries); group++) {
    auto& own = entries[group];
    for (unsigned pattern = 1; pattern < 256; pattern++) {
      if (std::has_single_bit(pattern)) {
        const int bit = std::countr_zero(pattern);
        own[pattern] = 1 + bit / kGroupChannels * channels + group * kGroupChannels + bit % kGroupChannels;
      } else if (needed[group][pattern]) {
        own[pattern] = 1 + 2 * channels + tile.sums.size();
        tile.sums.push_back({own[pattern & (pattern - 1)], own[pattern & -pattern]});
      }
    }
  }
  return entries;
}

LookupStrip listStrip(const Patterns& patterns, const EntryMap& entries, Index firstGroup, Index firstRow, Index rows) {
  const Index endGroup = firstGroup + std::ssize(entries);
  std::array<std::uint32_t, kLookupStripRows> lengths{};
  for (Index row = 0; row < rows; row++) {
    patterns.forRow(firstRow + row, firstGroup, endGroup,
                    [&](Index /*group*/, unsigned /*pattern*/) { lengths[row]++; });
  }
  std::array<std::uint8_t, kLookupStripRows> order{};
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(),
            [&](int a, int b) { return lengths[a] != lengths[b] ? lengths[a] > lengths[b] : a < b; });

  LookupStrip strip;
  for (Index first = 0; first < kLookupStripRows && lengths[order[first]] > 0; first += kSliceRows) {
    LookupSlice& slice = strip.slices.emplace_back(LookupSlice{lengths[order[first]], {}});
    std::copy_n(&order[first], kSliceRows, slice.rows);
    const Index start = std::ssize(strip.entries);
    strip.entries.resize(start + Index{slice.length} * kSliceRows);
    for (Index lane = 0; lane < kSliceRows && slice.rows[lane] < rows; lane++) {
      Index at = start + lane;
      patterns.forRow(firstRow + slice.rows[lane], firstGroup, endGroup, [&](Index group, unsigned pattern) {
        strip.entries[at] = entries[group - firstGroup][pattern] * kEntryUnit;
        at += kSliceRows;
      });
    }
  }
  return strip;
}

// One run of memory, which the processor can fetch ahead.
void join(const std::vector<LookupStrip>& strips, LookupTile& tile) {
  tile.strips.push_back({0, 0});
  for (const LookupStrip& strip : strips) {
    tile.slices.insert(tile.slices.end(), strip.slices.begin(), strip.slices.end());
    tile.entries.insert(tile.entries.end(), strip.entries.begin(), strip.entries.end());
    tile.strips.push_back({std::ssize(tile.slices), std::ssize(tile.entries)});
  }
  tile.slices.shrink_to_fit();
  tile.entries.shrink_to_fit();
}

void addEntry(const LookupTile& tile, Index entry, float scale, float* row) {
  const Index channels = std::ssize(tile.channels);
  for (; entry > 2 * channels; entry = tile.sums[entry - 2 * channels - 1].first) {
    const Index single = tile.sums[entry - 2 * channels - 1].second;
    row[tile.channels[(single - 1) % channels]] += single > channels ? -scale : scale;
  }
  if (entry > 0) row[tile.channels[(entry - 1) % channels]] += entry > channels ? -scale : scale;
}

}  // namespace

void listLookups(Backend& backend, const std::uint8_t* digits, int bits, const std::vector<std::int32_t>& channels,
                 HighPlanes& planes) {
  const Patterns patterns(backend, digits, bits, planes.rows, std::ssize(channels));
  const auto needed = neededSums(patterns, planes.rows);
  for (Index first = 0, end = 0; first < patterns.groups(); first = end) {
    for (Index size = 1; end < patterns.groups(); end++) {
      size += 2 * kGroupChannels + static_cast<Index>(needed[end].count());
      if (size > kTableEntries) break;
    }
    LookupTile tile{.channels = {channels.begin() + first * kGroupChannels,
                                 channels.begin() + lesser(end * kGroupChannels, std::ssize(channels))}};
    const EntryMap entries = layOutTable(&needed[first], tile);
    std::vector<LookupStrip> strips(ceilDiv(planes.rows, kLookupStripRows));
    backend.forEachThatMayThrow(std::ssize(strips), [&](Index strip, int /*thread*/) {
      const Index row = strip * kLookupStripRows;
      strips[strip] = listStrip(patterns, entries, first, row, lesser(kLookupStripRows, planes.rows - row));
    });
    join(strips, tile);
    planes.tiles.push_back(std::move(tile));
  }
}

void runLookup(Backend& backend, const LookupOp& op, const Matrix& input, const Matrix& output) {
  const Kernels& kernels = backend.kernels;
  const HighPlanes& planes = *op.planes;
  const Index lanes = input.rows == 1 ? 1 : lesser(kernels.lanes, input.rows <= 4 ? 4 : input.rows <= 8 ? 8 : 16);
  const Index tokenTiles = ceilDiv(input.rows, lanes);
  // Each task builds its own tables, so rows are split only as far as the threads need.
  const Index strips = ceilDiv(planes.rows, kLookupStripRows);
  const Index partStrips = ceilDiv(strips, ceilDiv(backend.pool.threads(), tokenTiles));
  const Index parts = ceilDiv(strips, partStrips);
  const Index sumCount = partStrips * kLookupStripRows * lanes;
  const Index stride = spreadStride(input.columns, sizeof(float));
  const auto scratch =
      backend.threadScratch<float>((kTableEntries + stride) * lanes + sumCount + op.transform.scratchFloats());

  backend.pool.forEach(tokenTiles * parts, [&](Index task, int thread) {
    const Index firstToken = task / parts * lanes;
    const Index firstStrip = task % parts * partStrips;
    const LookupTable table{scratch[thread], lanes};
    float* sums = table.entries + kTableEntries * lanes;
    Matrix tokens = input.rowRange(firstToken, lesser(lanes, input.rows - firstToken));
    if (op.transform.scales != nullptr) {
      const Matrix transformed{sums + sumCount, tokens.rows, tokens.columns, stride};
      for (Index t = 0; t < tokens.rows; t++) {
        kernels.transform(op.transform, tokens.row(t), transformed.row(t), tokens.columns, transformed.row(lanes));
      }
      tokens = transformed;
    }
    std::fill_n(sums, sumCount, 0.0F);
    for (const LookupTile& tile : planes.tiles) {
      kernels.fillTable(table, tokens, tile.channels.data(), std::ssize(tile.channels), tile.sums.data(),
                        std::ssize(tile.sums));
      for (Index strip = firstStrip; strip < lesser(firstStrip + partStrips, strips); strip++) {
        const auto [slice, entry] = tile.strips[strip];
        kernels.addLookups(table, tile.slices.data() + slice, tile.strips[strip + 1].slice - slice,
                           tile.entries.data() + entry, sums + (strip - firstStrip) * kLookupStripRows * lanes);
      }
    }
    const Index firstRow = firstStrip * kLookupStripRows;
    const Index rows = lesser(partStrips * kLookupStripRows, planes.rows - firstRow);
    kernels.addTransposed(sums, lanes, planes.scales.data() + firstRow,
                          output.rowRange(firstToken, tokens.rows).columnRange(firstRow, rows));
  });
}

void addHighPart(const HighPlanes& planes, const Matrix& weights) {
  for (const LookupTile& tile : planes.tiles) {
    const std::uint16_t* entry = tile.entries.data();
    for (Index strip = 0; strip + 1 < std::ssize(tile.strips); strip++) {
      for (Index index = tile.strips[strip].slice; index < tile.strips[strip + 1].slice; index++) {
        const LookupSlice& slice = tile.slices[index];
        for (Index i = 0; i < Index{slice.length} * kSliceRows; i++, entry++) {
          const Index row = strip * kLookupStripRows + slice.rows[i % kSliceRows];
          if (*entry != 0) addEntry(tile, *entry / kEntryUnit, planes.scales[row], weights.row(row));
        }
      }
    }
  }
}

}  // namespace lowbit
