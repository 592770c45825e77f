// Reads the operations of ts/native/operations.ts into those of lib/core/plan.h.
#include <bit>

#include "lib/addon/jobs.h"

namespace lowbit {
namespace {

AttentionQuantizers readAttentionQuantizers(const Arguments& fields) {
  const auto read = [&](const char* name) {
    const Quantizer quantizer = fields.quantizer(name);
    require(!quantizer.grid || quantizer.scale > 0, "static scales in attention");
    return quantizer;
  };
  return {read("queries"), read("keys"), read("probabilities"), read("values")};
}

CacheFormat readCacheFormat(const Arguments& arguments, const char* name) {
  if (!arguments.has(name)) return {};
  const Arguments fields = arguments.child(name);
  const auto bits = static_cast<int>(fields.integer("bits", 3, 32));
  require(bits == 3 || std::has_single_bit(static_cast<unsigned>(bits)), "a cache of 32, 16, 8, 4 or 3 bits");
  return {bits, fields.clip()};
}

class PlanReader {
 public:
  Plan read(const Arguments& arguments) {
    for (const Index width : arguments.integers("slotWidths", 1, Index{1} << 24)) plan_.slotWidths.push_back(width);
    plan_.ports = arguments.integer("ports", 0, std::ssize(plan_.slotWidths));
    for (const Arguments& fields : arguments.children("operations")) plan_.operations.push_back(operation(fields));
    return std::move(plan_);
  }

 private:
  Value asValue(const Arguments& fields) const {
    Value read{.slot = fields.integer("slot", 0, std::ssize(plan_.slotWidths) - 1)};
    read.offset = fields.integer("offset", 0, plan_.slotWidths[read.slot] - 1);
    read.width = fields.integer("width", 1, plan_.slotWidths[read.slot] - read.offset);
    return read;
  }

  Value value(const Arguments& fields, const char* name) const { return asValue(fields.child(name)); }

  Value value(const Arguments& fields, const char* name, Index width) const {
    const Value read = value(fields, name);
    require(read.width == width, "operands of matching widths");
    return read;
  }

  Operation operation(const Arguments& fields) {
    switch (fields.choice("kind",
                          {"embed", "norm", "linear", "activate", "copy", "attention", "lookup", "rotate", "select"})) {
      case 0:
        return embed(fields);
      case 1:
        return norm(fields);
      case 2:
        return linear(fields);
      case 3:
        return activate(fields);
      case 4:
        return copy(fields);
      case 5:
        return attention(fields);
      case 6:
        return lookup(fields);
      case 7:
        return rotate(fields);
      default:
        return select(fields);
    }
  }

  EmbedOp embed(const Arguments& fields) const {
    const Weights table = fields.weights("table");
    return {table,
            fields.transform("inverse", table.columns),
            static_cast<EmbedIndex>(fields.choice("index", {"token", "position", "type"})),
            fields.flag("accumulate"),
            value(fields, "output", table.columns),
            fields.has("padToken") ? fields.integer("padToken", 0, table.rows - 1) : -1};
  }

  NormOp norm(const Arguments& fields) const {
    const Value input = value(fields, "input");
    const Index size = fields.integer("size", 1, input.width);
    require(input.width % size == 0, "a norm's size to divide its input");
    return {input,
            value(fields, "output", input.width),
            size,
            fields.optionalVector("weight", size),
            fields.optionalVector("bias", size),
            fields.number("epsilon"),
            fields.flag("centered")};
  }

  LinearOp linear(const Arguments& fields) const {
    const Value input = value(fields, "input");
    LinearOp op{input,
                fields.transform("transform", input.width),
                fields.pyramidGroups("pyramids"),
                fields.quantizer("quantizer"),
                fields.flag("integerInput"),
                {}};
    require(!op.integerInput || (op.quantizer.grid && op.quantizer.grid.largest <= 127),
            "integer inputs that fit INT8");
    for (const Arguments& projection : fields.children("projections")) {
      const Weights weights = projection.weights("weights");
      op.projections.push_back({weights, projection.optionalVector("bias", weights.rows), projection.flag("accumulate"),
                                value(projection, "output", weights.rows)});
      require(weights.columns == input.width, "weights as wide as their input");
      const Weights& first = op.projections[0].weights;
      require(weights.format == first.format && weights.groupColumns() == first.groupColumns(),
              "one format and group size for the projections of an input");
      require(!op.integerInput || weights.format.takesIntegers(), "integer weights for integer inputs");
      require(
          weights.format.isPacked() || (!op.quantizer.grid && op.pyramids.size == 0 && op.transform.scales == nullptr),
          "a plain input for float weights");
    }
    require(!op.projections.empty(), "at least one projection");
    return op;
  }

  LookupOp lookup(const Arguments& fields) const {
    const HighPlanes& planes = fields.highPlanes("planes");
    return {value(fields, "input", planes.columns), fields.transform("transform", planes.columns), &planes,
            value(fields, "output", planes.rows)};
  }

  RotateOp rotate(const Arguments& fields) const {
    RotateOp op{.input = value(fields, "input"),
                .output = value(fields, "output"),
                .reverse = fields.flag("reverse"),
                .centered = fields.flag("centered")};
    const Index width = op.reverse ? op.input.width : op.output.width;
    op.transform = fields.transform("transform", width);
    require(op.transform.scales != nullptr && op.input.width <= width && op.output.width <= width,
            "a transform as wide as the rotated side");
    return op;
  }

  ActivateOp activate(const Arguments& fields) const {
    const Value input = value(fields, "input");
    return {fields.activation(), input, fields.has("factor") ? value(fields, "factor", input.width) : Value{},
            value(fields, "output", input.width)};
  }

  CopyOp copy(const Arguments& fields) const {
    const Value input = value(fields, "input");
    return {input, value(fields, "output", input.width), fields.flag("accumulate"),
            fields.has("factor") ? fields.number("factor") : 1};
  }

  AttentionOp attention(const Arguments& fields) {
    AttentionOp op = readAttentionSettings(fields);
    op.queries = value(fields, "queries");
    op.keys = value(fields, "keys");
    op.keptOnly = fields.flag("keptOnly");
    op.cacheOffset = keptBytes_;
    op.keyFormat = readCacheFormat(fields, "keyFormat");
    op.valueFormat = readCacheFormat(fields, "valueFormat");
    op.rotation = fields.transform("rotation", op.headSize);
    op.values = value(fields, "values", op.keys.width);
    op.output = value(fields, "output", op.queries.width);
    require(op.keys.width % op.headSize == 0 && op.queries.width % op.keys.width == 0,
            "whole heads that share key heads evenly");
    require(!op.distanceBias || op.distanceBias.rows == op.heads(), "a bias for each head");
    if (fields.has("quantizers")) op.quantizers = readAttentionQuantizers(fields.child("quantizers"));
    const Index end = op.cacheOffset + op.cachedHeads() * op.cachedHeadBytes();
    plan_.pageBytes = greater(plan_.pageBytes, end);
    if (!op.bidirectional) keptBytes_ = end;
    return op;
  }

  SelectOp select(const Arguments& fields) const {
    SelectOp op;
    for (const Arguments& item : fields.children("values")) op.values.push_back(asValue(item));
    return op;
  }

  Plan plan_;
  // The part of a page that holds keys and values for later steps.
  Index keptBytes_ = 0;
};

}  // namespace

AttentionOp readAttentionSettings(const Arguments& fields) {
  AttentionOp op{.headSize = fields.integer("headSize", 1, kLargestHead),
                 .scale = fields.number("scale"),
                 .window = fields.has("window") ? fields.integer("window", 1, kLargestDimension) : kLargestDimension};
  require(op.scale > 0, "a positive scale for attention");
  op.bidirectional = fields.flag("bidirectional");
  if (fields.has("frequencies")) {
    op.rotaryPairs = fields.matrix("frequencies").columns;
    require(2 * op.rotaryPairs <= op.headSize, "at most a frequency for each pair of a head");
    op.frequencies = fields.vector("frequencies", op.rotaryPairs);
    op.rotaryScale = fields.number("rotaryScale");
    op.longFrequencies = fields.optionalVector("longFrequencies", op.rotaryPairs);
    if (op.longFrequencies != nullptr) op.shortContext = fields.integer("shortContext", 1, kLargestDimension);
  }
  if (fields.has("distanceBias")) op.distanceBias = fields.matrix("distanceBias");
  return op;
}

Plan readPlan(const Arguments& arguments) { return PlanReader().read(arguments); }

}  // namespace lowbit
