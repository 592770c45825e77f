// The kernels of one instruction set. Each computes the rectangle it is given: no allocation, no threads.
// A row's result never depends on which other rows share the call.
#pragma once

#include "lib/core/codebook.h"
#include "lib/core/grid.h"
#include "lib/core/half.h"
#include "lib/core/minifloat.h"
#include "lib/core/plan.h"
#include "lib/core/trellis.h"

namespace lowbit {

// One token's INT8 activations for a slab of block weights.
struct alignas(64) SlabTokens {
  static constexpr int kSpans = kSlabColumns / kChunkColumns;
  static constexpr int kChunkSums = kSpans;
  static constexpr int kSpanSums = kChunkSums + kSpans / 2;
  // Tiles come in few sizes, and read up to so many tokens past the last.
  static constexpr int kPadding = 12;

  std::int8_t codes[kSlabColumns];
  // Pairs of 16-bit sums: of each 16 codes, of each chunk from kChunkSums on, and from kSpanSums on of a span and 0.
  std::uint32_t sums[kSpanSums + kSpans];
  float scales[kSpans];
};

// The input of packed weights, as INT8 codes or as floats. Rows are padded with zeros to whole chunks.
struct PreparedRows {
  std::int8_t* codes = nullptr;
  float* floats = nullptr;
  Index stride = 0;
  // What each row is multiplied by, and the sum of its codes or floats.
  float* scales = nullptr;
  float* totals = nullptr;
  // For codes: the sum of each weight group and then the total, for each row.
  std::int32_t* sums = nullptr;
  Index groups = 0;
  Index groupColumns = 0;
  // For each chunk of each row: two 16-bit sums that take off kTrellisZero, and the larger sum of squares of its
  // halves, as a byte. The bytes of a row are padded with zeros.
  Index chunks = 0;
  std::uint32_t* chunkStarts = nullptr;
  std::uint8_t* loudness = nullptr;
  // For block weights, in place of the codes and the sums: [slab][token].
  SlabTokens* slabs = nullptr;
  Index tokens = 0;

  const std::int32_t* sumsOf(Index row) const { return sums + row * (groups + 1); }
  Index loudnessBytes() const { return roundUp(chunks, 32); }
  std::uint8_t* loudnessOf(Index row) const { return loudness + row * loudnessBytes(); }
};

// Packed weights are expanded to floats a piece at a time, which never leaves the cache.
constexpr Index kExpandedColumns = 1024;

// Room to unpack a strip, and half as much for its groups.
constexpr Index integerScratchBytes(Index columns) { return roundUp(columns, 64) * kStripRows * 3 / 2; }
// Room to unpack a slab of a strip, as much for its scales and counts, and for the strip's sums.
constexpr Index blockScratchBytes(Index tokens) {
  return (2 * Index{kSlabColumns} + 4 * (tokens + SlabTokens::kPadding)) * kStripRows;
}
// Room for an expanded piece of a panel, and for its sums.
constexpr Index floatScratchBytes(Index tokens) { return (kExpandedColumns + tokens) * kWordBytes; }

// output[:, strip] (+)= input * weights[strip]' + bias, for the tokens [firstToken, endToken).
struct PackedProduct {
  const Weights* weights;
  Index firstRow;
  const PreparedRows* input;
  Index firstToken;
  Index endToken;
  Matrix output;
  const float* bias;
  bool accumulate;
  std::uint8_t* scratch;
};

// output (+)= left * panel, where left(i, k) = left[i * leftRowStride + k * leftDepthStride].
template <class Element>
struct PanelProduct {
  const float* left;
  Index leftRowStride;
  Index leftDepthStride;
  const Element* panel;
  Index depth;
  // At most kPanelRows columns.
  Matrix output;
  bool accumulate;
  // From the panel to as many bytes that are read next. With 0, what follows the panel is prefetched.
  Index upcomingAt = 0;
};

// The running state of one query's softmax, across tiles of keys.
struct SoftmaxState {
  float largest;
  float sum;
};

// One position's key or value, and where it goes.
struct CachedHead {
  CacheFormat format;
  const float* values;
  Index size;
  std::uint8_t* page;
  Index slot;
};

constexpr Index kTilePages = 8;

struct PackedPages {
  int bits = 0;
  Index headSize = 0;
  Index count = 0;
  const std::uint8_t* pages[kTilePages] = {};
  // For each page, what will be read next. It is only prefetched.
  const std::uint8_t* upcoming[kTilePages] = {};
  Index upcomingBytes = 0;
};

// Its entries are vectors of 1, 4, 8 or 16 floats, and no more than the instruction set's lanes.
struct LookupTable {
  float* entries;
  Index lanes;
};

// Of ActivateOp. Without a factor, it has no gradient either.
struct ActivationGradient {
  Activation function;
  Index count;
  const float* input;
  const float* factor;
  const float* gradient;
  float* inputGradient;
  float* factorGradient;
  ClampedGate clamped;
};

// Some tokens of one head of a DeltaOp. The state has room for a multiple of kPanelRows columns.
struct DeltaChunk {
  float* state;
  Matrix queries;
  Matrix keys;
  Matrix values;
  const float* decays;
  const float* strengths;
  Matrix output;
};

// value = scale * (level - zero). The levels are `floats`, or else the 2^bits odd numbers around zero.
struct RowGrid {
  int bits = 0;
  ScalarGrid floats;
  float scale = 1;
  float zero = 0;
};

// Of values w, and their nearest levels c.
enum class RowMeasure : std::uint8_t {
  kRange,    // the least and the largest of w and zero
  kMoments,  // the sums of w and w^2
  kLevels,   // the sums of w, w c, c and c^2
};

struct RowSums {
  float values[4];
};

struct Tally {
  float count;
  float mass;
};

// What a product with a trellis needs to know where bytes are multiplied in pairs, whose 16-bit sums can wrap.
struct WrappingKernels {
  // Fills a row's chunkStarts and loudness.
  void (*measureLoudness)(const PreparedRows&, Index row);
  void (*measureHeadroom)(const Weights&, Index panel);
};

// Up to kPackedDepth steps of a product's operand, as 16-bit integers: [line / width][step / 2][width][2], where a line
// is a row of the left operand or a column of the right one. Each line has a scale.
struct CoarseLines {
  std::uint32_t* pairs;
  float* scales;
};

// The most lines that are packed at once.
constexpr Index kCoarseLines = 96;

struct CoarseKernels {
  // Of lines that are the input's columns, in a width of floatTileRows or of two vectors.
  void (*packLeftColumns)(const Matrix& input, CoarseLines packed);
  void (*packRightColumns)(const Matrix& input, CoarseLines packed);
  void (*packLeftRows)(const Matrix& input, CoarseLines packed);
  // output (+)= scale * left * right, for one width of each.
  void (*tile)(CoarseLines left, CoarseLines right, Index pairs, float scale, const Matrix& output, bool accumulate);
};

struct Kernels {
  const char* name;
  Index lanes;
  // The rows that floatProduct takes through a panel together.
  Index floatTileRows;
  // Each is null where the instruction set gains nothing by it.
  const WrappingKernels* wrapping;
  const CoarseKernels* coarse;

  void (*integerProduct)(const PackedProduct&);
  void (*expandedProduct)(const PackedProduct&);
  void (*floatProduct)(const PanelProduct<float>&);
  void (*halfProduct)(const PanelProduct<Half>&);
  void (*bfloatProduct)(const PanelProduct<Bfloat>&);
  // `count` is a multiple of kPanelRows.
  void (*widenFloats)(FloatType, const std::uint8_t* input, float* output, Index count);
  // These write scale * input as [column / width][row][width], for a width of kPanelRows and of floatTileRows.
  void (*packPanels)(const Matrix& input, float scale, float* packed);
  void (*packTiles)(const Matrix& input, float scale, float* packed);
  // Writes the chunks [firstChunk, endChunk) of the panel that starts at `row` as a float panel of levels.
  void (*expandPanel)(const Weights&, Index row, Index firstChunk, Index endChunk, float* panel);

  void (*fillTable)(const LookupTable&, const Matrix& tokens, const std::int32_t* channels, Index count,
                    const TableSum* sums, Index sumCount);
  // `output` has a vector for each row of a strip.
  void (*addLookups)(const LookupTable&, const LookupSlice*, Index slices, const std::uint16_t* entries, float* output);
  void (*addTransposed)(const float* sums, Index lanes, const float* scales, const Matrix& output);

  void (*transform)(const Transform&, const float* input, float* output, Index width, float* scratch);
  void (*transformInReverse)(const Transform&, float* values, Index width, float* scratch);
  // The last part of a transform with a Paley matrix, for the columns [first, end) of [order][columns] values.
  void (*mixColumns)(const Paley&, bool transposed, float* values, Index columns, Index first, Index end);
  void (*prepareSlabs)(const float* input, Index width, const Quantizer&, const PreparedRows&, Index row);
  void (*prepareRow)(const float* input, Index width, const Quantizer&, const PreparedRows&, Index row);
  // values = unit * nearest(values * reciprocal)
  void (*roundValues)(float* values, Index count, const ScalarGrid&, float reciprocal, float unit);

  void (*normalize)(const NormOp&, const float* input, float* output);
  void (*activate)(Activation, const float* input, const float* factor, float* output, Index count);
  void (*clampedGate)(ClampedGate, const float* input, const float* factor, float* output, Index count);
  // `rows` has an input for each tap.
  void (*convolve)(const float* const* rows, const Matrix& taps, float* output);
  void (*deltaRule)(const DeltaChunk&);
  void (*rotate)(float* head, const float* cosines, const float* sines, Index pairs);
  void (*storeHalves)(const float* input, Half* output, Index count);
  void (*packKey)(const CachedHead&);
  void (*packValue)(const CachedHead&);
  void (*scorePackedKeys)(const PackedPages&, const PreparedRows& queries, const Matrix& scores);
  // Overwrites the weights.
  void (*addPackedValues)(const PackedPages&, const Matrix& weights, const Matrix& output);
  // Turns the scores in [first, end) into weights and the rest of `count` into zeros.
  void (*softmaxTile)(float* scores, Index first, Index end, Index count, float scale, SoftmaxState&);

  // output = a * x + b * y
  void (*combine)(float a, const float* x, float b, const float* y, float* output, Index count);
  void (*multiply)(const float* x, const float* y, float* output, Index count);
  // NaN if any value is NaN.
  float (*largestMagnitude)(const float* values, Index count);
  float (*largest)(const float* values, Index count);
  // output = exp((values - shift) * scale); returns the sum.
  float (*exponentials)(const float* values, float shift, float scale, float* output, Index count);
  Tally (*tallyFrom)(const float* values, float threshold, Index count);
  float (*dot)(const float* x, const float* y, Index count);

  void (*columnMagnitudes)(const Matrix& values, float* largest);
  void (*columnDots)(const Matrix& x, const Matrix& y, float* dots);
  void (*solveTriangular)(const Matrix& lower, bool transposed, const Matrix& values);

  // These six work on the output channels [first, end).
  void (*searchGrid)(const GridSearch&, Index first, Index end);
  void (*snapScales)(const Matrix& scales, const Grid& snapped, Index first, Index end);
  void (*roundToGrid)(const GridRounding&, Index first, Index end);
  void (*roundToCodebooks)(const CodebookSpan&, Index first, Index end);
  void (*searchPulses)(const PulseSearch&, Index first, Index end);
  void (*searchTrellis)(const TrellisSpan&, Index first, Index end, std::uint8_t* scratch);
  // Each point's nearest centroid in a codebook of [centroid][dimension], and its weighted squared distance.
  void (*labelPoints)(const WeightedPoints&, const float* codebook, int centroids, std::int32_t* labels,
                      float* distances);

  void (*activationGradient)(const ActivationGradient&);
  RowSums (*measureRow)(RowMeasure, const RowGrid&, const float* values, Index count);
  // `codes` has room for whole vectors, and gets each code minus 128.
  void (*roundRow)(const RowGrid&, const float* values, Index count, float* rounded, std::int8_t* codes);

  void (*encodeMinifloats)(const Minifloat&, bool saturate, const float* values, std::uint8_t* codes, Index count);
  void (*decodeMinifloats)(const Minifloat&, const std::uint8_t* codes, float* values, Index count);

  // Probes of the machine's limits. The last two return how many operations they did.
  std::uint32_t (*readMemory)(const std::uint8_t* data, Index bytes, int streams, Index prefetchBytes);
  double (*spinIntegers)(Index rounds);
  double (*spinFloats)(Index rounds);
};

}  // namespace lowbit
