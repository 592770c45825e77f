#include "cpu/pyramids.h"

#include <algorithm>
#include <cmath>
#include <cstring>

#include "cpu/packing.h"

namespace lowbit {
namespace {

// The vectors of one task.
constexpr Index kColumns = 64;

float nearestBfloat(float value) { return fromBfloat((bitCast<std::uint32_t>(value) + 0x8000U) >> 16); }

// Calls visit(first column, size, pulses, first bit, bits) for each group of a row.
template <class Visit>
void forGroups(const PyramidCodes& codes, const Visit& visit) {
  for (Index first = 0, bit = 0; first < codes.columns; first += codes.groups.size, bit += codes.codeBits) {
    const bool last = first + codes.groups.size >= codes.columns;
    visit(first, static_cast<int>(lesser(codes.groups.size, codes.columns - first)),
          last ? codes.groups.lastPulses : codes.groups.pulses, bit, last ? codes.lastCodeBits : codes.codeBits);
  }
}

// The bits of `number` from `place` on that fall in one byte of a row whose first lies at `firstBit`.
struct BytePiece {
  Index byte;
  Index shift;
  Index count;
};

BytePiece pieceAt(Index firstBit, Index place, Index bits) {
  const Index shift = (firstBit + place) % 8;
  return {(firstBit + place) / 8, shift, lesser(lesser(8 - shift, 64 - place % 64), bits - place)};
}

bool fitsBits(const Word* number, int width, Index bits) {
  for (Index i = bits / 64; i < width; i++) {
    if (number[i] >> (i == bits / 64 ? bits % 64 : 0) != 0) return false;
  }
  return true;
}

// `row` starts out as zeros.
void writeCode(const Word* code, Index bits, std::uint8_t* row, Index firstBit) {
  for (Index place = 0; place < bits;) {
    const auto [byte, shift, count] = pieceAt(firstBit, place, bits);
    row[byte] |= (code[place / 64] >> place % 64 & ((1U << count) - 1)) << shift;
    place += count;
  }
}

// `code` starts out as zeros.
void readCode(const std::uint8_t* row, Index firstBit, Index bits, Word* code) {
  for (Index place = 0; place < bits;) {
    const auto [byte, shift, count] = pieceAt(firstBit, place, bits);
    code[place / 64] |= Word{row[byte] >> shift & ((1U << count) - 1)} << place % 64;
    place += count;
  }
}

PyramidTable tableFor(const PyramidCodes& codes) {
  return {codes.groups.size, std::max(codes.groups.pulses, codes.groups.lastPulses)};
}

void writePlanes(const std::vector<PulsePlane>& planes, const std::vector<std::int32_t>& pulses, Index row) {
  int lower = 0;
  for (const PulsePlane& plane : planes) lower += plane.bits;
  const std::int32_t half = 1 << (lower - 1);
  if (std::any_of(pulses.begin(), pulses.end(), [=](std::int32_t pulse) { return pulse < -half || pulse >= half; }))
    throw pulseTooWide();
  for (const PulsePlane& plane : planes) {
    lower -= plane.bits;
    writeBitRow(std::ssize(pulses), plane.bits, plane.codes + row * packedRowBytes(std::ssize(pulses), plane.bits),
                [&](Index i) { return (pulses[i] + half) >> lower & ((1 << plane.bits) - 1); });
  }
}

}  // namespace

PyramidTable::PyramidTable(Index dimensions, int pulses) {
  constexpr Index kMostWords = kLargestPyramidTable / sizeof(Word);
  const Index sums = pulses + 2;
  std::vector<Word> words(sums, 1);
  words[0] = 0;
  Index total = 0;
  for (int width = 1; std::ssize(rows_) < dimensions;) {
    if (!rows_.empty()) {
      const int wider = rows_.back().width + 1;
      total += sums * wider;
      if (total > kMostWords || wider >= kMostCodeWords) throw tableTooLarge();
      words.assign(sums * wider, 0);
      scanPyramidRow(rows_.back(), pulses, words.data());
      width = widthOfTwice(&words[(sums - 1) * wider], wider);
      for (Index k = 1; width < wider && k < sums; k++) std::copy_n(&words[k * wider], width, &words[k * width]);
    }
    words_.emplace_back(words.begin(), words.begin() + sums * width);
    rows_.push_back({words_.back().data(), width});
  }
}

void searchPulses(Backend& backend, const PulseSearch& search) {
  backend.pool.forRanges(search.targets.columns, kColumns, [&](Index first, Index end, int /*thread*/) {
    backend.kernels.searchPulses(search, first, end);
  });
}

float roundGains(Backend& backend, const PyramidRounding& rounding) {
  const PulseSearch& search = rounding.search;
  std::vector<float> largest(backend.pool.threads());
  backend.pool.forRanges(search.targets.columns, kColumns, [&](Index first, Index end, int thread) {
    const Matrix pulses = search.pulses.columnRange(first, end - first);
    float squares[kColumns];
    float scales[kColumns] = {};
    backend.kernels.columnDots(pulses, pulses, squares);
    backend.kernels.columnMagnitudes(pulses, scales);
    largest[thread] = std::max(largest[thread], *std::max_element(scales, scales + pulses.columns));
    for (Index i = 0; i < pulses.columns; i++) {
      float& gain = search.gains[first + i];
      if (!rounding.levels) {
        gain = scales[i] = nearestBfloat(gain);
        continue;
      }
      const auto scaleAt = [&](float level) { return rounding.norms[first + i] * level / std::sqrt(squares[i]); };
      const float* level =
          std::min_element(rounding.levels.data, rounding.levels.data + rounding.levels.columns,
                           [&](float a, float b) { return std::abs(scaleAt(a) - gain) < std::abs(scaleAt(b) - gain); });
      scales[i] = nearestBfloat(scaleAt(*level));
      gain = static_cast<float>(level - rounding.levels.data);
    }
    for (Index k = 0; k < pulses.rows; k++) {
      for (Index i = 0; i < pulses.columns; i++) rounding.rounded.row(k)[first + i] = pulses.row(k)[i] * scales[i];
    }
  });
  return *std::max_element(largest.begin(), largest.end());
}

void roundRowToPyramids(const Kernels& kernels, const PyramidGroups& groups, float* values, Index width,
                        float* scratch) {
  // The groups of a run become the columns of a matrix, and so the lanes of the search.
  const auto roundRun = [&](float* run, Index count, Index size, int pulses) {
    const Matrix targets{scratch, size, count, count};
    const PulseSearch search{targets, {}, pulses, pulses, {scratch + width, size, count, count}, scratch + 2 * width};
    for (Index group = 0; group < count; group++) {
      for (Index k = 0; k < size; k++) targets.row(k)[group] = run[group * size + k];
    }
    kernels.searchPulses(search, 0, count);
    for (Index group = 0; group < count; group++) {
      for (Index k = 0; k < size; k++) run[group * size + k] = search.gains[group] * search.pulses.row(k)[group];
    }
  };
  const Index whole = width / groups.size;
  roundRun(values, whole, groups.size, groups.pulses);
  if (width % groups.size != 0) roundRun(values + whole * groups.size, 1, width % groups.size, groups.lastPulses);
}

void encodePyramids(Backend& backend, const Matrix& pulses, const PyramidCodes& codes) {
  const PyramidTable table = tableFor(codes);
  backend.forEachThatMayThrow(codes.rows, [&](Index row, int /*thread*/) {
    std::uint8_t* bytes = codes.data + row * codes.rowBytes();
    std::fill_n(bytes, codes.rowBytes(), 0);
    forGroups(codes, [&](Index first, int size, int count, Index firstBit, Index bits) {
      const float* vector = pulses.row(row) + first;
      double total = 0;
      for (int i = 0; i < size; i++) total += std::abs(std::trunc(vector[i]));
      require(total == count, "vectors on the pyramid");
      Word code[kMostCodeWords + 1];
      const int width = table.codeWidth(size);
      encodePyramid(table.rows(), size, count, vector, code);
      require(fitsBits(code, width, bits), "codes that fit their bits");
      writeCode(code, lesser(bits, Index{64} * width), bytes, firstBit);
    });
  });
}

void decodePyramids(Backend& backend, const PyramidCodes& codes, const PyramidDecoding& decoding) {
  const PyramidTable table = tableFor(codes);
  backend.forEachThatMayThrow(codes.rows, [&](Index row, int /*thread*/) {
    std::vector<std::int32_t> pulses(codes.columns);
    forGroups(codes, [&](Index first, int size, int count, Index firstBit, Index bits) {
      Word code[kMostCodeWords + 1];
      const int width = table.codeWidth(size);
      const auto read = static_cast<int>(greater(width, ceilDiv(bits, 64)));
      std::fill_n(code, read, 0);
      readCode(codes.data + row * codes.rowBytes(), firstBit, bits, code);
      if (!fitsBits(code, read, Index{64} * width) || !decodePyramid(table.rows(), size, count, code, &pulses[first]))
        throw codeOutOfRange();
      if (!decoding.amplitudes) return;
      const Index group = first / codes.groups.size;
      float squares = 0;
      for (Index i = first; i < first + size; i++)
        squares += static_cast<float>(pulses[i]) * static_cast<float>(pulses[i]);
      const float scale = nearestBfloat(decoding.amplitudes.row(row)[group] / std::sqrt(squares));
      const auto half = static_cast<std::uint16_t>(bitCast<std::uint32_t>(scale) >> 16);
      std::memcpy(decoding.scales + (row * codes.groupCount() + group) * 2, &half, 2);
    });
    writePlanes(decoding.planes, pulses, row);
  });
}

}  // namespace lowbit
