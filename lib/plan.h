// The operations of a forward pass, as plain data that any back end can run.
#pragma once

#include <variant>
#include <vector>

#include "lib/layout.h"
#include "lib/minifloat.h"
#include "lib/pyramid.h"

namespace lowbit {

// Some columns of a slot. A slot holds one row per token of the step.
struct Value {
  Index slot = 0;
  Index offset = 0;
  Index width = 0;
};

// x -> H_last(secondSigns * H_first(scales * x)), where each H is the Hadamard matrix of the largest
// power of two that fits, on the first or the last columns. Normalisation is part of the multipliers.
struct Transform {
  const float* scales = nullptr;
  bool hadamard = false;
  // Absent when the width is a power of two, since one pass then covers it.
  const float* secondSigns = nullptr;
};

constexpr Index hadamardOrder(Index width) {
  Index order = 1;
  while (order * 2 <= width) order *= 2;
  return order;
}

enum class EmbedIndex : std::uint8_t { kToken, kPosition, kZero };

// Looks a row up for each token. `inverse` is applied in reverse order.
struct EmbedOp {
  Weights table;
  Transform inverse;
  EmbedIndex index = EmbedIndex::kToken;
  bool accumulate = false;
  Value output;
};

// Normalises each run of `size` columns.
struct NormOp {
  Value input;
  Value output;
  Index size = 0;
  const float* weight = nullptr;
  const float* bias = nullptr;
  float epsilon = 0;
  bool centered = false;
};

struct Projection {
  Weights weights;
  const float* bias = nullptr;
  bool accumulate = false;
  Value output;
};

// Rounds values to scale * grid.
struct Quantizer {
  ScalarGrid grid;
  // Zero chooses a scale for each token.
  float scale = 0;
};

// Projections of one input share its transform and its quantization.
struct LinearOp {
  Value input;
  Transform transform;
  // If it has a size, the input is rounded to pyramids before anything else rounds it.
  PyramidGroups pyramids;
  Quantizer quantizer;
  // Whether the rounded input is multiplied as INT8, or as floats.
  bool integerInput = false;
  std::vector<Projection> projections;
};

enum class Activation : std::uint8_t { kGelu, kGeluTanh, kRelu, kSilu };

// output = function(input) * factor, where a factor of no width counts as one.
struct ActivateOp {
  Activation function = Activation::kRelu;
  Value input;
  Value factor;
  Value output;
};

struct CopyOp {
  Value input;
  Value output;
  bool accumulate = false;
};

// Static quantizers for the operands of attention's two products. Each may be absent.
struct AttentionQuantizers {
  Quantizer queries;
  Quantizer keys;
  Quantizer probabilities;
  Quantizer values;
};

// Caches the step's keys and values, then attends. Rotary positions and quantizers change keys and values in place.
struct AttentionOp {
  Value queries;
  Value keys;
  Value values;
  Value output;
  Index headSize = 0;
  float scale = 1;
  // How many positions a query sees, itself included.
  Index window = 0;
  // headSize / 2 angles per position, or none.
  const float* frequencies = nullptr;
  float rotaryScale = 1;
  // Queries see their whole segment, and nothing stays in the cache for a later step.
  bool bidirectional = false;
  // Rows that the step does not keep get no output, since a SelectOp follows.
  bool keptOnly = false;
  // Where this block's heads start in a page, in elements.
  Index cacheOffset = 0;
  AttentionQuantizers quantizers;

  Index heads() const { return queries.width / headSize; }
  Index cachedHeads() const { return keys.width / headSize; }
};

// Drops the rows whose outputs nobody asked for. Later operations see only the kept rows.
struct SelectOp {
  std::vector<Value> values;
};

using Operation = std::variant<EmbedOp, NormOp, LinearOp, ActivateOp, CopyOp, AttentionOp, SelectOp>;

struct Plan {
  // The first `ports` slots are matrices that the caller brings to each step.
  std::vector<Index> slotWidths;
  Index ports = 0;
  bool halfCache = false;
  Index pageElements = 0;
  std::vector<Operation> operations;

  Index pageBytes() const { return pageElements * (halfCache ? 2 : 4); }
};

// Consecutive rows of a step that continue one sequence.
struct Segment {
  Index firstRow = 0;
  Index rows = 0;
  Index firstPosition = 0;
  std::vector<std::int32_t> pages;
};

struct Step {
  Index rows = 0;
  std::vector<std::int32_t> tokens;
  std::vector<std::int32_t> positions;
  std::vector<Segment> segments;
  std::vector<std::int32_t> keptRows;
  std::vector<Matrix> ports;
  ByteSpan cache;
};

}  // namespace lowbit
