#include "lib/addon/arguments.h"

#include <algorithm>
#include <bit>
#include <cmath>

#include "cpu/block_packing.h"
#include "lib/core/grid.h"

namespace lowbit {
namespace {

[[noreturn]] void reject(const char* name, const std::string& expectation) {
  throw Failure("INVALID_ARGUMENT", std::string("Expected \"") + name + "\" to be " + expectation + ".");
}

std::string range(Index lowest, Index highest) {
  return "from " + std::to_string(lowest) + " to " + std::to_string(highest);
}

void readGroups(const Arguments& fields, Weights& layout) {
  const Index size = fields.integer("groupSize", 1, layout.format.longestGroup);
  const bool isWholeRow = size >= layout.columns;
  switch (layout.format.groupData) {
    case GroupData::kNone:
      layout.groupChunks = layout.chunks();
      return;
    case GroupData::kMultiplierAndZero:
    case GroupData::kScaleAndZero:
    case GroupData::kSpan:
      require(size % kChunkColumns == 0 || isWholeRow, "groups of whole chunks");
      layout.groupChunks = ceilDiv(size, kChunkColumns);
      return;
    case GroupData::kScale:
      require(size % kShortestGroup == 0 || isWholeRow, "groups of a multiple of 8 columns");
      layout.groupChunks = layout.chunks();
      layout.scaleColumns = isWholeRow ? 0 : size;
      layout.shifted = fields.flag("shifted");
      require(isWholeRow || !layout.shifted, "either group scales or shifts");
      return;
  }
}

void readCodebookShape(const Arguments& fields, Weights& layout) {
  layout.dimensions = static_cast<int>(fields.integer("dimensions", 1, 4));
  layout.codebookRows = fields.integer("bookRows", 4, kLargestDimension);
  const Index codebookColumns = fields.integer("bookColumns", kChunkColumns, kLongestRow);
  layout.codebookChunks = codebookColumns / kChunkColumns;
  require(layout.dimensions != 3 && layout.codeBits() <= 8 && codebookColumns % kChunkColumns == 0 &&
              layout.codebookRows % (layout.codeBits() <= 4 ? 4 : kPanelRows) == 0,
          "codebooks of whole tables and chunks, for codes of at most 8 bits");
}

void readDecoding(const Arguments& fields, Weights& layout) {
  switch (layout.format.decoding) {
    case Decoding::kFloat:
    case Decoding::kAffine:
    case Decoding::kE4m3:
    case Decoding::kTrellis:
    case Decoding::kBlocks:
      return;
    case Decoding::kMinifloat:
      layout.mantissaBits = static_cast<int>(
          fields.integer("mantissaBits", greater(0, layout.bits - 1 - kMostExponentBits), layout.bits - 2));
      return;
    case Decoding::kCodebook:
      if (fields.has("bookRows")) readCodebookShape(fields, layout);
      return;
  }
}

BlockShape readBlockShape(const Arguments& fields, Index columns) {
  if (fields.has("ggmlType")) {
    const GgmlType* type = findGgmlType(fields.text("ggmlType"));
    require(type != nullptr && columns % type->shape.spanColumns == 0, "whole blocks of a known GGUF type");
    return type->shape;
  }
  const BlockShape shape{.bits = fields.codeBits(),
                         .spanColumns = static_cast<int>(fields.integer("groupSize", kChunkColumns, kSlabColumns)),
                         .scaleType = static_cast<FloatType>(fields.choice("scaleType", {"F32", "F16", "BF16"})),
                         .countBits = fields.flag("hasCounts") ? 8 : 0,
                         .hasOffsets = fields.flag("hasOffsets"),
                         .hasZeros = fields.flag("hasZeros")};
  require(kSlabColumns % shape.spanColumns == 0, "spans that divide a slab");
  require(shape.countBits == 0 || (shape.spanColumns == kSlabColumns && columns % kSlabColumns == 0 &&
                                   shape.scaleType != FloatType::kSingle),
          "whole slabs and scales of 16 bits for counts");
  require(shape.countBits == 0 || !shape.hasOffsets || blockGroupColumns(shape.bits) == kChunkColumns,
          "groups of a chunk for offset counts");
  require(!shape.hasZeros || (shape.countBits == 0 && !shape.hasOffsets), "zeros without counts or offsets");
  // So that no sum leaves 32 bits, and no byte needs a zero taken off.
  require(shape.bits < 8 || (shape.countBits == 0 && !shape.hasOffsets), "no counts or offsets at 8 bits");
  return shape;
}

}  // namespace

Arguments::Arguments(const Napi::Value& value, Owners& owners) : owners_(&owners) {
  require(value.IsObject(), "an object of arguments");
  object_ = value.As<Napi::Object>();
}

Index Arguments::integer(const char* name, Index lowest, Index highest) const {
  const Napi::Value field = object_.Get(name);
  const double value = field.IsNumber() ? field.As<Napi::Number>().DoubleValue() : NAN;
  if (value != std::floor(value) || value < static_cast<double>(lowest) || value > static_cast<double>(highest)) {
    reject(name, "a whole number " + range(lowest, highest));
  }
  return static_cast<Index>(value);
}

float Arguments::number(const char* name) const {
  const Napi::Value field = object_.Get(name);
  const float value = field.IsNumber() ? field.As<Napi::Number>().FloatValue() : NAN;
  if (!std::isfinite(value)) reject(name, "a finite number");
  return value;
}

std::string Arguments::text(const char* name) const {
  const Napi::Value field = object_.Get(name);
  return field.IsString() ? field.As<Napi::String>().Utf8Value() : "";
}

int Arguments::choice(const char* name, std::initializer_list<std::string_view> options) const {
  const auto* found = std::find(options.begin(), options.end(), text(name));
  if (found == options.end()) reject(name, "one of the known names");
  return static_cast<int>(found - options.begin());
}

std::vector<std::int32_t> Arguments::integers(const char* name, Index lowest, Index highest) const {
  const Napi::Value field = object_.Get(name);
  if (field.IsUndefined()) return {};
  if (!field.IsTypedArray() || field.As<Napi::TypedArray>().TypedArrayType() != napi_int32_array)
    reject(name, "an Int32Array");
  const auto array = field.As<Napi::Int32Array>();
  std::vector<std::int32_t> values(array.Data(), array.Data() + array.ElementLength());
  for (const Index value : values) {
    if (value < lowest || value > highest) reject(name, "whole numbers " + range(lowest, highest));
  }
  return values;
}

std::vector<float> Arguments::floats(const char* name) const {
  const Napi::Value field = object_.Get(name);
  if (field.IsUndefined()) return {};
  if (!field.IsTypedArray() || field.As<Napi::TypedArray>().TypedArrayType() != napi_float32_array)
    reject(name, "a Float32Array");
  const auto array = field.As<Napi::Float32Array>();
  return {array.Data(), array.Data() + array.ElementLength()};
}

std::vector<Arguments> Arguments::children(const char* name) const {
  const Napi::Value field = object_.Get(name);
  if (field.IsUndefined()) return {};
  if (!field.IsArray()) reject(name, "an array");
  const auto array = field.As<Napi::Array>();
  const std::uint32_t length = array.Length();
  std::vector<Arguments> items;
  for (std::uint32_t i = 0; i < length; i++)
    items.emplace_back(array.Get(i), *owners_);  // NOLINT(performance-*): the length is unchecked
  return items;
}

ByteSpan Arguments::spanOf(Index size, Index alignment) const {
  auto& allocation = handle<Allocation>("handle", HandleKind::kMemory);
  owners_->allocations.push_back(&allocation);
  const Memory& memory = allocation.memory;
  const Index offset = integer("offset", 0, memory.size());
  require(offset % alignment == 0 && size <= memory.size() - offset, "an aligned view inside its memory");
  return {memory.data() + offset, size};
}

std::uint8_t* Arguments::bytes(const char* name, Index size) const {
  const ByteSpan span = child(name).asBytes();
  if (span.size != size) reject(name, std::to_string(size) + " bytes long");
  return span.data;
}

Matrix Arguments::asMatrix() const {
  Matrix view{.rows = integer("rows", 1, kLargestDimension), .columns = integer("columns", 1, kLargestDimension)};
  view.stride = integer("stride", view.columns, kLargestDimension);
  const Index floats = (view.rows - 1) * view.stride + view.columns;
  require(floats <= kLargestAllocation, "a matrix inside its memory");
  view.data = reinterpret_cast<float*>(spanOf(floats * 4, 4).data);
  return view;
}

Matrix Arguments::matrix(const char* name, Index rows, Index columns) const {
  const Matrix view = matrix(name);
  if (!view.hasShape(rows, columns)) reject(name, std::to_string(rows) + " by " + std::to_string(columns));
  return view;
}

int Arguments::codeBits() const {
  const Index bits = integer("bits", 2, 8);
  require(bits != 7, "codes of 2 to 6 bits, or 8");
  return static_cast<int>(bits);
}

Activation Arguments::activation() const {
  return static_cast<Activation>(choice("function", {"gelu", "gelu-tanh", "relu", "silu", "tanh", "sigmoid"}));
}

ClampedGate Arguments::clampedGate() const {
  if (!has("clamped")) return {};
  const Arguments fields = child("clamped");
  const ClampedGate gate{fields.number("limit"), fields.number("slope")};
  require(gate && has("factor"), "a positive limit and a factor for a clamped gate");
  return gate;
}

ScalarGrid Arguments::scalarGrid(const char* name) const {
  const Arguments fields = child(name);
  return {static_cast<int>(fields.integer("mantissaBits", 0, 7)),
          static_cast<float>(fields.integer("largest", 1, Index{1} << 40))};
}

float Arguments::clip() const {
  const float ratio = has("clip") ? number("clip") : 1;
  if (ratio <= 0 || ratio > 1) reject("clip", "above 0 and at most 1");
  return ratio;
}

Quantizer Arguments::quantizer(const char* name) const {
  if (!has(name)) return {};
  const Arguments fields = child(name);
  const Quantizer read{fields.scalarGrid("grid"), fields.has("scale") ? fields.number("scale") : 0, fields.clip(),
                       fields.has("groupSize") ? fields.integer("groupSize", 1, kLongestRow) : 0,
                       fields.flag("perSpan")};
  require(read.groupSize == 0 || (read.scale == 0 && read.grid.isUniform() && read.grid.largest <= 127),
          "INT8 levels and no static scale for groups");
  require(read.scale >= 0, "a scale that is not negative");
  return read;
}

PyramidGroups Arguments::pyramidGroups(const char* name) const {
  if (!has(name)) return {};
  const Arguments fields = child(name);
  return {fields.integer("groupSize", 1, kLongestSpan), static_cast<int>(fields.integer("pulses", 1, kMostPulses)),
          static_cast<int>(fields.integer("lastPulses", 1, kMostPulses))};
}

Weights Arguments::asWeightLayout() const {
  const std::string name = text("format");
  const Format* format =
      std::find_if(std::begin(kFormats), std::end(kFormats), [&](const Format& one) { return one.name == name; });
  if (format == std::end(kFormats)) reject("format", "one of the known names");
  Weights layout{
      .format = *format, .rows = integer("rows", 1, kLargestDimension), .columns = integer("columns", 1, kLongestRow)};
  if (!format->isPacked()) return layout;
  if (format->hasBlocks()) {
    layout.block = readBlockShape(*this, layout.columns);
    layout.bits = layout.block.bits;
    layout.groupChunks = layout.block.spanColumns / kChunkColumns;
    return layout;
  }
  layout.bits = codeBits();
  if (layout.bits > format->mostBits) reject("bits", "at most " + std::to_string(format->mostBits) + " in this format");
  readGroups(*this, layout);
  readDecoding(*this, layout);
  return layout;
}

Weights Arguments::weights(const char* name) const {
  const Arguments fields = child(name);
  Weights view = fields.asWeightLayout();
  view.data = fields.spanOf(view.bytes(), 64).data;
  return view;
}

Paley Arguments::asPaley() const {
  Paley paley{.prime = integer("prime", 3, kLongestRow)};
  require(paley.prime % 2 == 1, "an odd prime");
  paley.order = (paley.prime + 1) * (paley.prime % 4 == 1 ? 2 : 1);
  if (has("matrix")) {
    require(paley.order <= kLargestPaleyMatrix, "tables for a large Paley matrix");
    paley.matrix = vector("matrix", paley.order * paley.order);
  } else {
    paley.length = greater(16, largestPowerOfTwo(4 * paley.prime));
    paley.tables = vector("tables", 4 * paley.length);
  }
  return paley;
}

Transform Arguments::transform(const char* name, Index width) const {
  if (!has(name)) return {};
  const Arguments fields = child(name);
  Transform read{.scales = fields.vector("scales", width), .hadamard = fields.flag("hadamard")};
  if (read.hadamard && fields.has("order")) {
    read.order = fields.integer("order", 1, width);
    if (fields.has("paley")) read.paley = fields.child("paley").asPaley();
    require(width % read.order == 0 && read.order % read.paley.order == 0 &&
                std::has_single_bit(static_cast<std::uint64_t>(read.order / read.paley.order)),
            "an order that divides the width, and is a Paley order times a power of two");
  } else if (read.hadamard && largestPowerOfTwo(width) < width) {
    read.secondSigns = fields.vector("secondSigns", largestPowerOfTwo(width));
  }
  return read;
}

const HighPlanes& Arguments::highPlanes(const char* name) const {
  const LoadingPlanes& loading = handle<LoadingPlanes>(name, HandleKind::kHighPlanes);
  require(loading.loaded, "high planes that are loaded");
  return loading.planes;
}

}  // namespace lowbit
