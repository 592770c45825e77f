// Block weights whose fields are tensors of their own.
#include "cpu/block_packing.h"

namespace lowbit {
namespace {

Index placeOfByte(const BitField& field, Index byte) { return (byte >> 2) * field.wordBytes + (byte & 3); }

// `index` counts the field's own numbers along a row.
[[gnu::always_inline]] inline std::uint32_t numberAt(const BitField& field, Index row, Index index) {
  const std::uint8_t* line = field.data + (field.linesAreRows ? row : index) * field.lineBytes;
  Index place = field.linesAreRows ? index : row;
  if (field.isInterleaved) place = (place & ~Index{7}) | (place & 1) << 2 | (place & 7) >> 1;
  const Index first = place * field.bits;
  std::uint32_t number = 0;
  if (field.bits > 8) {
    std::memcpy(&number, line + placeOfByte(field, first >> 3), field.bits / 8);
    return number;
  }
  number = line[placeOfByte(field, first >> 3)] | line[placeOfByte(field, (first + field.bits - 1) >> 3)] << 8;
  return ((number >> (first & 7)) + field.addend) & ((1U << field.bits) - 1);
}

// A whole chunk of a line along a row is `bits` words.
template <int kBits>
void readChunkOfRow(const BitField& field, Index row, Index column, std::uint8_t* codes) {
  const std::uint8_t* first = field.data + row * field.lineBytes + column / kChunkColumns * kBits * field.wordBytes;
  std::uint8_t bytes[4 * kBits + 8] = {};
  for (Index word = 0; word < kBits; word++) std::memcpy(bytes + 4 * word, first + word * field.wordBytes, 4);
  const std::uint32_t addend = field.addend;
  for (Index octet = 0; octet < 4; octet++) {
    std::uint64_t packed = 0;
    std::memcpy(&packed, bytes + octet * kBits, 8);
#pragma GCC unroll 8
    for (int i = 0; i < 8; i++) codes[8 * octet + i] = ((packed >> (i * kBits)) + addend) & ((1U << kBits) - 1);
  }
}

void readCodes(const BlockFields& stored, Index row, Index first, Index end, std::uint8_t* codes) {
  constexpr decltype(&readChunkOfRow<2>) kReaders[] = {readChunkOfRow<2>, readChunkOfRow<3>, readChunkOfRow<4>,
                                                       readChunkOfRow<5>, readChunkOfRow<6>, nullptr,
                                                       readChunkOfRow<8>};
  const BitField field = stored.codes;
  const bool isInOrder = stored.channels.empty();
  for (; isInOrder && field.linesAreRows && !field.isInterleaved && first + kChunkColumns <= end;
       first += kChunkColumns, codes += kChunkColumns)
    kReaders[field.bits - 2](field, row, first, codes);
  for (; first < end; first++) *codes++ = numberAt(field, row, isInOrder ? first : stored.channels[first]);
}

}  // namespace

Index BitField::extent(Index rows, Index columns) const {
  const Index across = ceilDiv(columns, columnsEach);
  const Index length = roundUp(linesAreRows ? across : rows, isInterleaved ? 8 : 1);
  return ((linesAreRows ? rows : across) - 1) * lineBytes + placeOfByte(*this, (length * bits - 1) / 8) + 1;
}

void loadBlockFields(Backend& backend, const BlockFields& stored, const Weights& weights) {
  const BlockShape& shape = weights.block;
  loadBlocks(backend, weights, stored.rowScales, [&](Index row, Index span, SpanFields& fields) {
    const Index first = span * shape.spanColumns;
    const auto at = [&](const BitField& field, Index column) {
      return numberAt(field, row, column / field.columnsEach);
    };
    readCodes(stored, row, first, lesser(first + shape.spanColumns, weights.columns), fields.codes);
    fields.scale = at(stored.scales, first);
    if (shape.hasOffsets) fields.unit = at(stored.units, first);
    if (shape.hasZeros) fields.zero = at(stored.zeros, first);
    for (Index group = 0; group < shape.counts(); group++) {
      const Index column = first + group * blockGroupColumns(shape.bits);
      fields.counts[group] = at(stored.counts, column);
      if (shape.hasOffsets) fields.offsetCounts[group] = at(stored.offsetCounts, column);
    }
  });
}

}  // namespace lowbit
