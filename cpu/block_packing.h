// From the files of other tools, and our own, to the layout of lib/core/blocks.h.
#pragma once

#include <cmath>
#include <string_view>

#include "cpu/backend.h"
#include "cpu/chunk_writer.h"
#include "lib/core/failure.h"

namespace lowbit {

// One span of one row. Floats are their bits, and counts have their bias.
struct SpanFields {
  std::uint8_t codes[kSlabColumns];
  std::uint32_t scale;
  std::uint32_t unit;
  std::uint8_t counts[kSlabColumns / kShortestBlockGroup];
  std::uint8_t offsetCounts[kSlabColumns / kShortestBlockGroup];
  std::uint8_t zero;
};

// False if a float is not finite.
inline bool writeSpanData(const BlockShape& shape, const SpanFields& fields, Index lane, std::uint8_t* span) {
  const auto writeFloat = [&](std::uint32_t bits, std::uint8_t* to) {
    const bool isSingle = shape.scaleType == FloatType::kSingle;
    isSingle ? std::memcpy(to + 4 * lane, &bits, 4) : std::memcpy(to + 2 * lane, &bits, 2);
    const std::uint32_t exponent = isSingle ? 0x7f800000 : shape.scaleType == FloatType::kHalf ? 0x7c00 : 0x7f80;
    return (bits & exponent) != exponent;
  };
  for (Index group = 0; group < shape.counts(); group++) {
    const Index at = group * kPanelRows + lane;
    span[shape.countsAt() + at] = fields.counts[group] | (shape.countBits == 4 ? fields.offsetCounts[group] << 4 : 0);
    if (shape.countBits == 8 && shape.hasOffsets) span[shape.offsetCountsAt() + at] = fields.offsetCounts[group];
  }
  if (shape.hasZeros) span[shape.zerosAt() + lane] = fields.zero;
  return writeFloat(fields.scale, span) && (!shape.hasOffsets || writeFloat(fields.unit, span + shape.unitsAt()));
}

// read(row, span, fields) fills the fields that the weights' shape has. Without `rowScales`, all are 1.
template <class Read>
void loadBlocks(Backend& backend, const Weights& weights, const float* rowScales, const Read& read) {
  constexpr decltype(&writeChunk<2>) kWriters[] = {writeChunk<2>, writeChunk<3>, writeChunk<4>, writeChunk<5>,
                                                   writeChunk<6>, nullptr,       writeChunk<8>};
  const auto write = kWriters[weights.bits - 2];
  const Index chunks = weights.chunks();
  const Index spanBytes = weights.groupBytes();
  std::atomic<bool> finite{true};
  backend.pool.forRanges(weights.rows, kPanelRows, [&](Index first, Index end, int /*thread*/) {
    std::uint8_t* codes = weights.codesOf(first);
    std::uint8_t* data = weights.groupsOf(first);
    SpanFields fields{};
    for (Index span = 0, chunk = 0; chunk < chunks; span++, chunk += weights.groupChunks) {
      for (Index lane = 0; lane < end - first; lane++) {
        read(first + lane, span, fields);
        if (!writeSpanData(weights.block, fields, lane, data + span * spanBytes)) finite = false;
        for (Index own = 0; own < lesser(weights.groupChunks, chunks - chunk); own++)
          write(fields.codes + own * kChunkColumns, codes + (chunk + own) * weights.bits * kWordBytes + lane * 4);
      }
    }
    for (Index row = first; row < end; row++) {
      weights.rowScales()[row] = rowScales == nullptr ? 1 : rowScales[row];
      if (!std::isfinite(weights.rowScales()[row])) finite = false;
    }
  });
  if (!finite) throw Failure("INVALID_CHECKPOINT", "A scale is not finite.");
}

struct GgmlType {
  std::string_view name;
  // A block is a span.
  BlockShape shape;
  Index blockBytes;
  void (*read)(const std::uint8_t* block, SpanFields&);
};

// Null for a name that is not known.
const GgmlType* findGgmlType(std::string_view name);

// A matrix of unsigned numbers, in lines of bits that start at the lowest bit of their first byte.
struct BitField {
  const std::uint8_t* data = nullptr;
  int bits = 0;
  // Whether a line runs along the weights' rows. Otherwise it runs down their columns.
  bool linesAreRows = true;
  // From one line to the next, and from one 4 bytes of a line to its next.
  Index lineBytes = 0;
  Index wordBytes = 4;
  // AWQ's order: each eight numbers of a line lie as 0, 2, 4, 6, 1, 3, 5, 7.
  bool isInterleaved = false;
  // It is added modulo 2^bits.
  std::uint32_t addend = 0;
  // The columns that share a number.
  Index columnsEach = 1;

  // The bytes that it spans for weights of this shape.
  Index extent(Index rows, Index columns) const;
};

// Each shape has only some of these.
struct BlockFields {
  BitField codes;
  BitField scales;
  BitField units;
  BitField counts;
  BitField offsetCounts;
  BitField zeros;
  const float* rowScales = nullptr;
  // If given, column i takes the codes of the stored column channels[i].
  std::vector<std::int32_t> channels;
};

void loadBlockFields(Backend& backend, const BlockFields& stored, const Weights& weights);

}  // namespace lowbit
