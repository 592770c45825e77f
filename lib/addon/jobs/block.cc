#include "cpu/block_packing.h"
#include "lib/addon/jobs.h"

namespace lowbit {
namespace {

// `blocks` is row after row.
Work loadGgmlJob(const Arguments& arguments) {
  const Weights weights = arguments.weights("weights");
  const GgmlType* type = findGgmlType(arguments.child("weights").text("ggmlType"));
  require(type != nullptr && weights.block == type->shape, "weights of a GGUF type");
  const Index spans = weights.groups();
  const std::uint8_t* blocks = arguments.bytes("blocks", weights.rows * spans * type->blockBytes);
  return [=](Backend& backend, Results& /*results*/) {
    loadBlocks(backend, weights, nullptr, [&](Index row, Index span, SpanFields& fields) {
      type->read(blocks + (row * spans + span) * type->blockBytes, fields);
    });
  };
}

BitField readBitField(const Arguments& fields, const Weights& weights, Index fewestBits, Index mostBits) {
  const ByteSpan bytes = fields.child("bytes").asBytes();
  const BitField field{bytes.data,
                       static_cast<int>(fields.integer("bits", fewestBits, mostBits)),
                       !fields.flag("linesAreColumns"),
                       fields.integer("lineBytes", 0, kLargestDimension),
                       fields.has("wordBytes") ? fields.integer("wordBytes", 4, kLargestDimension) : 4,
                       fields.flag("interleaved"),
                       static_cast<std::uint32_t>(fields.has("addend") ? fields.integer("addend", 0, 255) : 0),
                       fields.has("columnsEach") ? fields.integer("columnsEach", 1, kLargestDimension) : 1};
  require(field.extent(weights.rows, weights.columns) <= bytes.size, "a field inside its bytes");
  return field;
}

Work loadFieldsJob(const Arguments& arguments) {
  const Weights weights = arguments.weights("weights");
  require(weights.format.hasBlocks(), "block weights");
  const BlockShape& shape = weights.block;
  const auto field = [&](const char* name, bool isNeeded, Index fewestBits, Index mostBits) {
    return isNeeded ? readBitField(arguments.child(name), weights, fewestBits, mostBits) : BitField{};
  };
  const Index floatBits = 8 * bytesOf(shape.scaleType);
  const BlockFields stored{field("codes", true, weights.bits, weights.bits),
                           field("scales", true, floatBits, floatBits),
                           field("units", shape.hasOffsets, floatBits, floatBits),
                           field("counts", shape.countBits > 0, 1, shape.countBits),
                           field("offsetCounts", shape.countBits > 0 && shape.hasOffsets, 1, shape.countBits),
                           field("zeros", shape.hasZeros, 1, weights.bits),
                           arguments.optionalVector("rowScales", weights.rows),
                           arguments.integers("channels", 0, weights.columns - 1)};
  require(stored.codes.columnsEach == 1, "a code for each column");
  require(stored.channels.empty() || std::ssize(stored.channels) == weights.columns, "a channel for each column");
  return [=](Backend& backend, Results& /*results*/) { loadBlockFields(backend, stored, weights); };
}

}  // namespace

JobTable blockJobs() { return {{"loadGgmlBlocks", loadGgmlJob}, {"loadBlockFields", loadFieldsJob}}; }

}  // namespace lowbit
