// What the kernels offer. Every address here is the device's, and a call only queues work unless it says otherwise.
#pragma once

#include "cuda/buffers.h"
#include "lib/core/grid.h"
#include "lib/core/operands.h"
#include "lib/core/plan.h"
#include "lib/core/pyramid_codes.h"
#include "lib/core/sampler.h"
#include "lib/core/trellis.h"

namespace lowbit::cuda {

struct Normalization {
  NormOp op;
  Matrix input;
  Matrix output;
};

struct Gating {
  Activation function = Activation::kRelu;
  ClampedGate clamped;
  Matrix input;
  Matrix factor;
  Matrix output;
};

void normalize(const Normalization& job);
void activate(const Gating& job);
void route(const RouteOp& op, const Matrix& logits, const Matrix& weights);
// `rows` has an entry for each weight: the row of `all` that it multiplies, or -1.
void sumExperts(const Matrix& all, const std::int32_t* rows, const Matrix& weights, const Matrix& output);
void takePatches(const Patches& patches, Pooling pooling, const Matrix& input, const Matrix& output);

// output = a x + b y, where an absent matrix counts as zeros.
void combine(float a, const Matrix& x, float b, const Matrix& y, const Matrix& output);
// output[i][j] = input[rows[i]][columns[j]], where an absent list counts up.
void gather(const Matrix& input, const std::int32_t* rows, const std::int32_t* columns, const Matrix& output);
// Moves the `count` rows that are listed, in rising order, to the top.
void keepRows(const Matrix& values, const std::int32_t* rows, Index count);
// The two may be one square, which with `upperOnly` becomes symmetric.
void transpose(const Matrix& input, const Matrix& output, bool upperOnly);

// Each row holds `parts` vectors. They are padded with zeros or cut off, where input and output differ in width.
struct RowTransform {
  Matrix input;
  Matrix output;
  Transform transform;
  Index parts = 1;
  bool reverse = false;
  bool centered = false;
  bool accumulate = false;
};

void transformRows(Gpu& gpu, const RowTransform& job);

// The operation that gives a product's input, if it has yet to run.
struct Prelude {
  Normalization norm;
  Gating gate;
};

void embed(Gpu& gpu, const EmbedOp& op, const std::int32_t* indices, const Matrix& output);
void runLinear(Gpu& gpu, const LinearOp& op, const Prelude& prelude, const Matrix& input,
               std::span<const Matrix> outputs);
void multiply(const Product& product);

struct Sequences {
  // Of each segment, and then the end of the last.
  const std::int32_t* firstRows = nullptr;
  // `stateCount` for each segment.
  const std::int32_t* statePages = nullptr;
  // The next four have an entry for each row.
  const std::int32_t* positions = nullptr;
  const std::int32_t* isKept = nullptr;
  // The position after the last of the row's segment.
  const std::int32_t* ends = nullptr;
  // Where the pages of the row's sequence start in `pages`.
  const std::int32_t* firstPages = nullptr;
  const std::int32_t* pages = nullptr;
  const std::int32_t* keptRows = nullptr;
  // The cosines and then the sines of each row, if the operation has frequencies.
  const float* angles = nullptr;
  Index keptCount = 0;
  Index stateCount = 0;
  std::uint8_t* cache = nullptr;
  Index pageBytes = 0;
};

// `segments` are on the host.
void runAttention(Gpu& gpu, const AttentionOp& op, const Sequences& sequences, std::span<const Segment> segments,
                  const AttentionOperands& operands);
bool fitsTensorCores(const AttentionOp& op);
void attendOnTensorCores(Gpu& gpu, const AttentionOp& op, const Sequences& sequences, std::span<const Segment> segments,
                         const AttentionOperands& operands);
void convolve(const ConvolveOp& op, const Sequences& sequences, Index segments, const Matrix& input,
              const Matrix& output);
void runDeltaRule(const DeltaOp& op, const Sequences& sequences, Index segments, const DeltaOperands& operands);

// Waits for the device, and returns what the job `sample` does.
std::vector<double> sample(Gpu& gpu, const Matrix& logits, std::span<const Sampler> samplers);

void solveTriangular(const Matrix& lower, bool transposed, const Matrix& values);
void roundToGrid(const GridRounding& rounding);
void roundToTrellis(Gpu& gpu, const TrellisSpan& span);
void searchPulses(Gpu& gpu, const PulseSearch& search);
void roundRowsToPyramids(Gpu& gpu, const PyramidGroups& groups, const Matrix& input, const Matrix& output);

// These wait for the device, since they report on their input as their namesakes on the CPU do.
bool factorBlock(Gpu& gpu, const Matrix& block);
void encodePyramids(Gpu& gpu, const Matrix& pulses, const PyramidCodes& codes);
void decodePyramids(Gpu& gpu, const PyramidCodes& codes, const PyramidDecoding& decoding);
bool encodeMinifloats(Gpu& gpu, const Minifloat& format, bool saturate, const Matrix& values, std::uint8_t* codes);
bool decodeMinifloats(Gpu& gpu, const Minifloat& format, const std::uint8_t* codes, const Matrix& values);

// True if a kernel ran and its result came back.
bool runsKernels(Gpu& gpu);
void readMemory(Gpu& gpu, ByteSpan span);
double spin(Gpu& gpu, bool integers, Index tasks);

}  // namespace lowbit::cuda
