// The operations of a forward pass, as plain data that any back end can run.
#pragma once

#include <variant>
#include <vector>

#include "lib/core/high_planes.h"
#include "lib/core/kv_layout.h"
#include "lib/core/minifloat.h"
#include "lib/core/patches.h"
#include "lib/core/pyramid.h"
#include "lib/core/transform.h"

namespace lowbit {

// Some columns of a slot. A slot holds one row per token of the step, or in a convolutional network, whose tokens are
// pictures, one for each place in them.
struct Value {
  Index slot = 0;
  Index offset = 0;
  Index width = 0;
};

enum class EmbedIndex : std::uint8_t { kToken, kPosition, kType };

// Looks a row up for each token. `inverse` is applied in reverse order.
struct EmbedOp {
  Weights table;
  Transform inverse;
  EmbedIndex index = EmbedIndex::kToken;
  bool accumulate = false;
  Value output;
  // If not negative, this token takes the position of its own number, and the others count on from there.
  Index padToken = -1;
};

// Normalises each run of `size` columns. The weight and the bias may be absent.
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
  // The part of a token's largest magnitude that its own scale reaches.
  float clip = 1;
  // If positive, each group of this many columns is rounded to a whole multiple of the token's scale.
  Index groupSize = 0;
  // Each span of block weights gets a scale of its own, as if it were a token.
  bool perSpan = false;

  float scaleFor(float magnitude) const { return scale > 0 ? scale : clip * magnitude / grid.largest; }
};

// Such a list may change after its plan was checked, so what is no channel counts as the first.
constexpr Index channelOf(float listed, Index width) {
  return listed >= 0 && listed < static_cast<float>(width) ? static_cast<Index>(listed) : 0;
}

// Projections of one input share its transform and its quantization.
struct LinearOp {
  Value input;
  Transform transform;
  // If it has a size, the input is rounded to pyramids before anything else rounds it.
  PyramidGroups pyramids;
  Quantizer quantizer;
  // Whether the rounded input is multiplied as INT8, or as floats.
  bool integerInput = false;
  // If given, column i of the weights meets the input's column channels[i].
  const float* channels = nullptr;
  std::vector<Projection> projections;
  // If given, the weights meet the input's patches: a convolution.
  Patches patches;
};

// output += the high part of bit-split weights times the transformed input, which is not rounded.
struct LookupOp {
  Value input;
  Transform transform;
  const HighPlanes* planes = nullptr;
  Value output;
};

// Pads a row with zeros to the output's width, and transforms it. In reverse, it undoes both.
struct RotateOp {
  Value input;
  Value output;
  Transform transform;
  bool reverse = false;
  // The row's mean is taken off first.
  bool centered = false;
};

enum class Activation : std::uint8_t { kGelu, kGeluTanh, kRelu, kSilu, kTanh, kSigmoid };

// gpt-oss's gate: x * sigmoid(slope * x) * (factor + 1), after x is cut off above `limit` and the factor on both sides.
struct ClampedGate {
  float limit = 0;
  float slope = 1;

  explicit operator bool() const { return limit > 0; }
};

// output = function(input) * factor, where a factor of no width counts as one.
struct ActivateOp {
  Activation function = Activation::kRelu;
  Value input;
  Value factor;
  Value output;
  // If given, it takes the function's place.
  ClampedGate clamped;
};

struct CopyOp {
  Value input;
  Value output;
  bool accumulate = false;
  // Of the input.
  float factor = 1;
};

// Static quantizers for the operands of attention's two products. Each may be absent.
struct AttentionQuantizers {
  Quantizer queries;
  Quantizer keys;
  Quantizer probabilities;
  Quantizer values;
};

// Caches the step's keys and values, then attends. Keys and values may be changed in place.
struct AttentionOp {
  Value queries;
  Value keys;
  Value values;
  Value output;
  Index headSize = 0;
  float scale = 1;
  // How many positions a query sees, itself included. A bidirectional one sees as many ahead.
  Index window = 0;
  // An angle per position for each pair, or none. Dimension i turns with i + rotaryPairs, and the rest stay.
  const float* frequencies = nullptr;
  Index rotaryPairs = 0;
  float rotaryScale = 1;
  // If given, they turn all of a sequence that is longer than shortContext.
  const float* longFrequencies = nullptr;
  Index shortContext = 0;
  // If given, it is added to the scaled scores: a row for each head, and in it a column for each distance from the
  // query to the key, with 0 in the middle.
  Matrix distanceBias;
  // Queries see their whole segment, and nothing stays in the cache for a later step.
  bool bidirectional = false;
  // Rows that the step does not keep get no output, since a SelectOp follows.
  bool keptOnly = false;
  // If given, each head's softmax has one more score, of a position without a value.
  const float* sinks = nullptr;
  // The page table that it reads, and where its heads start in a page.
  Index table = 0;
  Index cacheOffset = 0;
  // An earlier operation has cached these keys and values there, so they need not be written.
  bool isCached = false;
  AttentionQuantizers quantizers;
  // Of each head of queries and keys, after the rotary positions.
  Transform rotation;
  CacheFormat keyFormat;
  CacheFormat valueFormat;

  Index heads() const { return queries.width / headSize; }
  Index cachedHeads() const { return keys.width / headSize; }
  Index cachedHeadBytes() const { return keyFormat.keyBytes(headSize) + valueFormat.valueBytes(headSize); }
  // Whether the bias covers a sequence of this length.
  bool reaches(Index length) const { return !distanceBias || 2 * length - 1 <= distanceBias.columns; }
  const float* biasesFrom(Index head, Index distance) const {
    return distanceBias.row(head) + distanceBias.columns / 2 + distance;
  }
};

// Where blocks of a recurrent state lie among a sequence's state pages. No block crosses a page.
struct StatePlace {
  Index blockBytes = 0;
  Index firstPage = 0;
  // Of the first page.
  Index usedBytes = 0;
};

// Each channel's output is a weighted sum of its last inputs. Those of earlier steps are one block of state.
struct ConvolveOp {
  Value input;
  Value output;
  // A row for each tap, the oldest first.
  Matrix taps;
  StatePlace history;
};

// The gated delta rule. Each value head has a matrix S as its block of state, and takes a token in three steps:
//
//   S *= exp(-exp(logRate) * softplus(step + stepBias))      S += key (strength * (value - S' key))'      output = S'
//   query
//
// Neighbouring value heads share a key head.
struct DeltaOp {
  Value queries;
  Value keys;
  Value values;
  // These two have a column for each value head.
  Value steps;
  Value strengths;
  Value output;
  Index keySize = 0;
  Index valueSize = 0;
  const float* logRates = nullptr;
  const float* stepBiases = nullptr;
  StatePlace states;
};

// The softmax of a row's logits, with zeros for all but the `chosen` largest. Of equals, the first is chosen.
struct RouteOp {
  Value input;
  Value output;
  Index chosen = 0;
  // The softmax is over the chosen alone.
  bool normalized = false;
  // If given, each expert's weight is multiplied by its own.
  const float* scales = nullptr;
};

struct Plan;

// output = the sum of weight * expert(input), in the experts' order, over the weights that are not zero.
struct ExpertsOp {
  Value input;
  Value weights;
  Value output;
  // Each treats rows apart. It is done with its first port before it writes its second, which is the same matrix.
  std::vector<Plan> experts;
};

// Brings the step's pixels in.
struct PixelsOp {
  Value output;
};

struct PatchesOp {
  Value input;
  Value output;
  Patches patches;
  Pooling pooling = Pooling::kNone;
};

// Drops the rows whose outputs nobody asked for. Later operations see only the kept rows.
struct SelectOp {
  std::vector<Value> values;
};

using Operation = std::variant<EmbedOp, NormOp, LinearOp, LookupOp, RotateOp, ActivateOp, CopyOp, AttentionOp,
                               ConvolveOp, DeltaOp, RouteOp, ExpertsOp, PixelsOp, PatchesOp, SelectOp>;

struct Plan {
  // The first `ports` slots are matrices that the caller brings to each step.
  std::vector<Index> slotWidths;
  // How many rows each has for a token.
  std::vector<Index> slotPlaces;
  Index ports = 0;
  PageLayout pages;
  std::vector<Operation> operations;
};

// Consecutive rows of a step that continue one sequence.
struct Segment {
  Index firstRow = 0;
  Index rows = 0;
  Index firstPosition = 0;
  // Of the whole sequence, which may go on in later steps.
  Index length = 0;
  // In the order of PageLayout.
  std::vector<std::int32_t> pages;
};

struct Step {
  Index rows = 0;
  std::vector<std::int32_t> tokens;
  std::vector<std::int32_t> positions;
  // Which text of a pair each token belongs to. All are 0 if this is empty.
  std::vector<std::int32_t> types;
  // Rows without gaps.
  std::vector<float> pixels;
  std::vector<Segment> segments;
  std::vector<std::int32_t> keptRows;
  std::vector<Matrix> ports;
  ByteSpan cache;
  // Products with float weights may be coarse. A row's result then depends on how many share the step.
  bool coarse = false;
};

}  // namespace lowbit
