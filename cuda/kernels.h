// What the kernels offer. Every address here is the device's, and every call only queues work on the stream.
#pragma once

#include "cuda/runtime.h"
#include "lib/core/operands.h"
#include "lib/core/plan.h"
#include "lib/core/pyramid_codes.h"

namespace lowbit::cuda {

void normalize(Gpu& gpu, const NormOp& op, const Matrix& input, const Matrix& output);
void activate(Gpu& gpu, Activation function, const Matrix& input, const Matrix& factor, const Matrix& output);
void copyRows(Gpu& gpu, const Matrix& input, const Matrix& output, bool accumulate, float factor = 1);
// Moves the `count` rows that are listed, in rising order, to the top.
void keepRows(Gpu& gpu, const Matrix& values, const std::int32_t* rows, Index count);
void gatherColumns(Gpu& gpu, const Matrix& input, const std::int32_t* columns, const Matrix& output);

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

void embed(Gpu& gpu, const EmbedOp& op, const std::int32_t* indices, const Matrix& output);
void runLinear(Gpu& gpu, const LinearOp& op, const Matrix& input, std::span<const Matrix> outputs);
void multiply(Gpu& gpu, const Product& product);

// The rows of a step.
struct Sequences {
  const std::int32_t* positions = nullptr;
  // The position after the last of the row's segment.
  const std::int32_t* ends = nullptr;
  // Where the pages of the row's sequence start in `pages`.
  const std::int32_t* firstPages = nullptr;
  const std::int32_t* pages = nullptr;
  const std::int32_t* keptRows = nullptr;
  Index keptCount = 0;
  Index longest = 0;
  std::uint8_t* cache = nullptr;
  Index pageBytes = 0;
};

// `angles` has the cosines and then the sines of each row, if the operation has frequencies.
void runAttention(Gpu& gpu, const AttentionOp& op, const Sequences& sequences, const AttentionOperands& operands,
                  const float* angles);

void searchPulses(Gpu& gpu, const PulseSearch& search);
void roundRowsToPyramids(Gpu& gpu, const PyramidGroups& groups, const Matrix& input, const Matrix& output);

// These four wait for the device, since they report on their input as their namesakes on the CPU do.
void encodePyramids(Gpu& gpu, const Matrix& pulses, const PyramidCodes& codes);
void decodePyramids(Gpu& gpu, const PyramidCodes& codes, const PyramidDecoding& decoding);
bool encodeMinifloats(Gpu& gpu, const Minifloat& format, bool saturate, const Matrix& values, std::uint8_t* codes);
bool decodeMinifloats(Gpu& gpu, const Minifloat& format, const std::uint8_t* codes, const Matrix& values);

// True if a kernel ran and its result came back.
bool runsKernels(Gpu& gpu);
void readMemory(Gpu& gpu, ByteSpan span);
double spin(Gpu& gpu, bool integers, Index tasks);

}  // namespace lowbit::cuda
