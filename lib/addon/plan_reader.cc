// Reads the operations of ts/native/operations.ts into those of lib/core/plan.h.
#include <bit>

#include "lib/addon/jobs.h"
#include "lib/core/page_layout.h"
#include "lib/core/slots.h"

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
  explicit PlanReader(bool isExpert) : isExpert_(isExpert) {}

  // NOLINTBEGIN(misc-no-recursion): an expert holds no experts
  Plan read(const Arguments& arguments) {
    for (const Index width : arguments.integers("slotWidths", 1, Index{1} << 24)) plan_.slotWidths.push_back(width);
    for (const Index places : arguments.integers("slotPlaces", 1, kMostSlotRows)) plan_.slotPlaces.push_back(places);
    if (plan_.slotPlaces.empty()) plan_.slotPlaces.resize(plan_.slotWidths.size(), 1);
    require(plan_.slotPlaces.size() == plan_.slotWidths.size(), "places for each slot, or for none");
    plan_.ports = arguments.integer("ports", 0, std::ssize(plan_.slotWidths));
    for (const Arguments& fields : arguments.children("operations")) plan_.operations.push_back(operation(fields));
    layOutPages(plan_, owners_);
    return std::move(plan_);
  }

 private:
  Value asValue(const Arguments& fields) const {
    Value read{.slot = fields.integer("slot", 0, std::ssize(plan_.slotWidths) - 1)};
    if (places_ == 0) places_ = plan_.slotPlaces[read.slot];
    require(plan_.slotPlaces[read.slot] == places_, "operands with matching rows");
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
    const int kind =
        fields.choice("kind", {"linear", "lookup", "activate", "norm", "copy", "pixels", "patches", "attention",
                               "embed", "rotate", "convolve", "delta", "route", "experts", "select"});
    places_ = kind <= 6 && !isExpert_ ? 0 : 1;
    require(!isExpert_ || kind <= 2, "only products and activations in an expert");
    switch (kind) {
      case 0:
        return linear(fields);
      case 1:
        return lookup(fields);
      case 2:
        return activate(fields);
      case 3:
        return norm(fields);
      case 4:
        return copy(fields);
      case 5:
        return PixelsOp{value(fields, "output")};
      case 6:
        return patches(fields);
      case 7:
        return attention(fields);
      case 8:
        return embed(fields);
      case 9:
        return rotate(fields);
      case 10:
        return convolve(fields);
      case 11:
        return delta(fields);
      case 12:
        return route(fields);
      case 13:
        return experts(fields);
      default:
        return select(fields);
    }
  }

  ExpertsOp experts(const Arguments& fields) const {
    const Value input = value(fields, "input");
    ExpertsOp op{input, value(fields, "weights"), value(fields, "output", input.width), {}};
    for (const Arguments& expert : fields.children("experts")) {
      const Plan& own = op.experts.emplace_back(PlanReader(true).read(expert));
      require(own.ports == 2 && own.slotWidths[0] == input.width && own.slotWidths[1] == input.width,
              "experts that keep the width");
    }
    require(std::ssize(op.experts) == op.weights.width, "a weight for each expert");
    return op;
  }
  // NOLINTEND(misc-no-recursion)

  // The operands that are read after these have the patches' rows.
  Patches patchesOf(const Arguments& fields) const {
    const Patches patches = readPatches(fields);
    require(!isExpert_ && patches.side * patches.side == places_, "a row for each pixel");
    places_ = patches.outputRows(places_);
    return patches;
  }

  PatchesOp patches(const Arguments& fields) const {
    PatchesOp op{.input = value(fields, "input"), .patches = patchesOf(fields), .pooling = readPooling(fields)};
    const Index taps = op.pooling == Pooling::kNone ? op.patches.size * op.patches.size : 1;
    op.output = value(fields, "output", taps * op.input.width);
    require(op.output.slot != op.input.slot, "patches apart from their picture");
    return op;
  }

  RouteOp route(const Arguments& fields) const {
    const Value input = value(fields, "input");
    require(input.width <= kMostExperts, "no more experts than the limit");
    return {input, value(fields, "output", input.width), fields.integer("chosen", 1, input.width),
            fields.flag("normalized"), fields.optionalVector("scales", input.width)};
  }

  ConvolveOp convolve(const Arguments& fields) const {
    const Value input = value(fields, "input");
    const Matrix taps = fields.matrix("taps");
    require(taps.columns == input.width && taps.rows <= kMostTaps, "a few taps for each channel");
    return {input,
            value(fields, "output", input.width),
            taps,
            {roundUp(greater(taps.rows - 1, 1) * input.width, kPanelRows) * 4}};
  }

  DeltaOp delta(const Arguments& fields) const {
    const Value keys = value(fields, "keys");
    const Value values = value(fields, "values");
    DeltaOp op = readDeltaSettings(fields, keys.width, values.width);
    op.queries = value(fields, "queries", keys.width);
    op.keys = keys;
    op.values = values;
    op.steps = value(fields, "steps", values.width / op.valueSize);
    op.strengths = value(fields, "strengths", op.steps.width);
    op.output = value(fields, "output", values.width);
    op.states.blockBytes = op.keySize * roundUp(op.valueSize, kPanelRows) * 4;
    return op;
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
    const Patches patches = fields.has("patches") ? patchesOf(fields) : Patches{};
    const Index width = input.width * patches.size * patches.size;
    LinearOp op{input,
                fields.transform("transform", width),
                fields.pyramidGroups("pyramids"),
                fields.quantizer("quantizer"),
                fields.flag("integerInput"),
                fields.optionalVector("channels", width),
                {},
                patches};
    require(op.channels == nullptr || !patches, "either an order of channels or patches");
    require(!op.integerInput || (op.quantizer.grid && op.quantizer.grid.largest <= 127),
            "integer inputs that fit INT8");
    require(op.channels == nullptr || op.transform.scales == nullptr, "either an order of channels or a transform");
    for (const Arguments& projection : fields.children("projections")) {
      const Weights weights = projection.weights("weights");
      op.projections.push_back({weights, projection.optionalVector("bias", weights.rows), projection.flag("accumulate"),
                                value(projection, "output", weights.rows)});
      require(weights.columns == width, "weights as wide as their input");
      const Weights& first = op.projections[0].weights;
      require(weights.format == first.format && weights.groupColumns() == first.groupColumns(),
              "one format and group size for the projections of an input");
      require(!op.integerInput || weights.format.takesIntegers(), "integer weights for integer inputs");
      require(!op.quantizer.perSpan || (op.integerInput && weights.format.hasBlocks() && op.quantizer.groupSize == 0),
              "block weights and plain integers for a scale per span");
      require(weights.format.isPacked() || (!op.quantizer.grid && op.pyramids.size == 0 &&
                                            op.transform.scales == nullptr && op.channels == nullptr && !patches),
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
            value(fields, "output", input.width), fields.clampedGate()};
  }

  CopyOp copy(const Arguments& fields) const {
    const Value input = value(fields, "input");
    return {input, value(fields, "output", input.width), fields.flag("accumulate"),
            fields.has("factor") ? fields.number("factor") : 1};
  }

  AttentionOp attention(const Arguments& fields) {
    AttentionOp op = readAttentionSettings(fields, value(fields, "queries").width);
    op.queries = value(fields, "queries");
    op.keys = value(fields, "keys");
    op.keptOnly = fields.flag("keptOnly");
    op.keyFormat = readCacheFormat(fields, "keyFormat");
    op.valueFormat = readCacheFormat(fields, "valueFormat");
    op.rotation = fields.transform("rotation", op.headSize);
    op.values = value(fields, "values", op.keys.width);
    op.output = value(fields, "output", op.queries.width);
    require(op.keys.width % op.headSize == 0 && op.queries.width % op.keys.width == 0,
            "whole heads that share key heads evenly");
    require(!op.distanceBias || op.distanceBias.rows == op.heads(), "a bias for each head");
    if (fields.has("quantizers")) op.quantizers = readAttentionQuantizers(fields.child("quantizers"));
    const Index own = std::ssize(owners_);
    owners_.push_back(fields.has("owner") ? fields.integer("owner", 0, own) : own);
    return op;
  }

  SelectOp select(const Arguments& fields) const {
    SelectOp op;
    for (const Arguments& item : fields.children("values")) op.values.push_back(asValue(item));
    return op;
  }

  bool isExpert_;
  Plan plan_;
  // The rows that the operation being read has for a token, or 0 until an operand has told.
  mutable Index places_ = 0;
  std::vector<Index> owners_;
};

}  // namespace

AttentionOp readAttentionSettings(const Arguments& fields, Index queryWidth) {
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
  op.sinks = fields.optionalVector("sinks", queryWidth / op.headSize);
  return op;
}

DeltaOp readDeltaSettings(const Arguments& fields, Index keyWidth, Index valueWidth) {
  DeltaOp op{.keySize = fields.integer("keySize", 1, kLargestHead),
             .valueSize = fields.integer("valueSize", 1, kLargestHead)};
  const Index heads = valueWidth / op.valueSize;
  require(keyWidth % op.keySize == 0 && valueWidth % op.valueSize == 0 && heads % (keyWidth / op.keySize) == 0,
          "whole heads that share key heads evenly");
  op.logRates = fields.vector("logRates", heads);
  op.stepBiases = fields.vector("stepBiases", heads);
  return op;
}

Patches readPatches(const Arguments& arguments) {
  const Arguments fields = arguments.child("patches");
  Patches patches{.side = fields.integer("side", 1, kLargestPicture)};
  patches.size = fields.integer("size", 1, kLargestPicture);
  patches.stride = fields.integer("stride", 1, kLargestPicture);
  // Every patch then has a pixel of the picture.
  patches.padding = fields.integer("padding", 0, patches.size / 2);
  require(patches.size <= patches.side + 2 * patches.padding, "a patch that fits its picture");
  return patches;
}

Pooling readPooling(const Arguments& fields) {
  return static_cast<Pooling>(fields.choice("pooling", {"none", "largest", "mean"}));
}

Plan readPlan(const Arguments& arguments) { return PlanReader(false).read(arguments); }

}  // namespace lowbit
