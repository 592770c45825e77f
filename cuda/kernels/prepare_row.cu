// One kernel takes a product's input from the norm or the gate before it to the tensor cores' operands. A block takes a
// row. Transforms and rounding give the CPU's bits.
#include "cuda/kernels/elementwise.cuh"
#include "cuda/kernels/hadamard.cuh"
#include "cuda/kernels/product.cuh"

namespace lowbit::cuda {
namespace {

struct Preparation {
  Prelude prelude;
  Matrix input;
  const float* channels;
  Transform transform;
  Quantizer quantizer;
  int spanColumns;
  Tokens tokens;
};

// Calls scaleOf(its largest magnitude) for each run of `size`, and rounds it in place. A warp takes a run.
template <class ScaleOf>
__device__ void roundRuns(float* values, int width, int size, const ScalarGrid& grid, ScaleOf scaleOf) {
  for (int first = warpIndex() * size; first < width; first += warpCount() * size) {
    const int end = min(first + size, width);
    int bits = 0;
    for (int i = first + laneIndex(); i < end; i += kWarp) bits = max(bits, magnitudeBits(values[i]));
    const float scale = scaleOf(__int_as_float(acrossWarp(bits, Larger())));
    for (int i = first + laneIndex(); i < end; i += kWarp) values[i] = roundValue(values[i], grid, 1 / scale, scale);
  }
  __syncthreads();
}

// Returns what is still to be applied to the whole row.
__device__ Quantizer roundParts(const Preparation& job, float* values, int width) {
  const Quantizer& quantizer = job.quantizer;
  if (quantizer.perSpan) {
    roundRuns(values, width, job.spanColumns, quantizer.grid,
              [&](float largest) { return scaleOfRow(quantizer, largest); });
    return {};
  }
  if (quantizer.groupSize == 0) return quantizer;
  // Each group's scale is a whole multiple, up to `most`, of one unit for the row.
  const float most = floorf(127 / quantizer.grid.largest);
  const float magnitude = largestMagnitude(values, width);
  const float unit = quantizer.clip * magnitude / quantizer.grid.largest / most;
  if (unit >= 0x1p-126F && unit < kInfinity) {
    roundRuns(values, width, quantizer.groupSize, quantizer.grid,
              [&](float largest) { return unit * fmaxf(1, ceilf(most * (largest / magnitude))); });
  }
  return {.grid = {.largest = most * quantizer.grid.largest}};
}

// A power of two that brings the largest value to about 2^14, so that halves neither overflow nor lose small ones.
__device__ float scaleForHalves(float magnitude) {
  return magnitude < kInfinity ? powerOfTwo(max((__float_as_int(magnitude) >> 23) - 141, -100)) : magnitude;
}

// Writes eight levels, and replaces them by what was written.
__device__ void encode(const Tokens& tokens, Index token, int octet, float (&levels)[8]) {
  std::uint8_t* row = tokens.rowOf(token);
  if (tokens.encoding == Encoding::kSingle) {
    reinterpret_cast<float4*>(row)[2 * octet] = {levels[0], levels[1], levels[2], levels[3]};
    reinterpret_cast<float4*>(row)[2 * octet + 1] = {levels[4], levels[5], levels[6], levels[7]};
    return;
  }
  unsigned words[4] = {};
  if (bitsOf(tokens.encoding) == 16) {
#pragma unroll
    for (int i = 0; i < 4; i++) {
      words[i] = tokens.encoding == Encoding::kHalf ? halfPair(levels[2 * i], levels[2 * i + 1])
                                                    : bfloatPair(levels[2 * i], levels[2 * i + 1]);
      // Only packed weights, which take BF16, use the total.
      levels[2 * i] = widenBfloat(words[i]);
      levels[2 * i + 1] = widenBfloat(words[i] >> 16);
    }
    reinterpret_cast<uint4*>(row)[octet] = {words[0], words[1], words[2], words[3]};
    return;
  }
#pragma unroll
  for (int i = 0; i < 8; i++) {
    const unsigned code = tokens.encoding == Encoding::kE4m3 ? codeOfLevel(8, kE4m3MantissaBits, levels[i])
                                                             : static_cast<int>(levels[i]) & 255;
    words[i / 4] |= code << i % 4 * 8;
  }
  if (tokens.encoding != Encoding::kInt4) return void(reinterpret_cast<uint2*>(row)[octet] = {words[0], words[1]});
  // A lane's octets of two chunks lie together.
  reinterpret_cast<unsigned*>(row)[octet / 8 * 8 + octet % 4 * 2 + octet / 4 % 2] =
      (words[0] & 15 * kEachByte) | (words[1] & 15 * kEachByte) << 4;
}

__device__ void writeToken(const Tokens& tokens, Index token, const Quantizer& quantizer, const float* values,
                           int width) {
  float scale = 1;
  if (quantizer.grid || tokens.encoding == Encoding::kHalf) {
    const float magnitude = largestMagnitude(values, width);
    scale = quantizer.grid ? scaleOfRow(quantizer, magnitude) : scaleForHalves(magnitude);
  }
  const float reciprocal = 1 / scale;
  // Sums of INT8 stay below 2^24, and so are exact.
  float total = 0;
  for (int octet = threadIdx.x; octet < tokens.rowBytes / bitsOf(tokens.encoding); octet += blockDim.x) {
    float levels[8];
#pragma unroll
    for (int i = 0; i < 8; i++) {
      const float scaled = 8 * octet + i < width ? values[8 * octet + i] * reciprocal : 0;
      levels[i] = quantizer.grid ? nearestOn(quantizer.grid, scaled) : scaled;
    }
    encode(tokens, token, octet, levels);
#pragma unroll
    for (const float level : levels) total += level;
  }
  total = acrossBlock(total, Plus());
  if (threadIdx.x != 0) return;
  tokens.scales[token] = scale;
  tokens.totals[token] = total;
}

__global__ void __launch_bounds__(kMostThreads)
    prepareKernel(const __grid_constant__ Preparation job, RowMemory memory) {
  const int width = job.input.columns;
  float* values = memory.ofBlock();
  for (Index row = blockIdx.x; row < job.input.rows; row += gridDim.x) {
    // These write their own outputs too, which other operations may read.
    if (job.prelude.norm.output.data != nullptr) normalizeRun(job.prelude.norm, row, 0);
    for (int i = threadIdx.x; job.prelude.gate.output.data != nullptr && i < width; i += blockDim.x)
      activateValue(job.prelude.gate, row, i);
    __syncthreads();
    const float* from = rowOf(job.input, row);
    const float* scales = job.transform.scales;
    for (int i = threadIdx.x; i < width; i += blockDim.x)
      values[i] =
          from[job.channels == nullptr ? i : channelOf(job.channels[i], width)] * (scales == nullptr ? 1 : scales[i]);
    __syncthreads();
    if (job.transform.hadamard) rotate(job.transform, false, values, width);
    writeToken(job.tokens, row, roundParts(job, values, width), values, width);
  }
}

}  // namespace

Tokens prepareRows(Gpu& gpu, const LinearOp& op, const Prelude& prelude, const Matrix& input, Encoding encoding) {
  const Index rowBytes = roundUp(roundUp(input.columns, kChunkColumns) * bitsOf(encoding) / 8, kStageBytes);
  auto* bytes = gpu.prepared.reserve<std::uint8_t>(input.rows * (rowBytes + 8));
  auto* scales = reinterpret_cast<float*>(bytes + input.rows * rowBytes);
  const Tokens tokens{encoding, static_cast<int>(input.rows), static_cast<int>(rowBytes), bytes,
                      scales,   scales + input.rows};
  Preparation job{prelude,      input,        op.channels,
                  op.transform, op.quantizer, op.projections.front().weights.block.spanColumns,
                  tokens};
  if (op.pyramids.size > 0) {
    const Matrix rounded = gpu.staged.matrix(input.rows, input.columns);
    const bool isTransformed = op.transform.scales != nullptr;
    if (isTransformed) transformRows(gpu, {input, rounded, op.transform});
    roundRowsToPyramids(gpu, op.pyramids, isTransformed ? rounded : input, rounded);
    job.input = rounded;
    job.transform = {};
  }
  const auto [shape, memory] = blocksForRows(gpu, input.rows, input.columns, job.transform);
  launch(prepareKernel, shape, job, memory);
  return tokens;
}

}  // namespace lowbit::cuda
