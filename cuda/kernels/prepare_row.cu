// Rounds activations to their grid, with the bits that the CPU gives. A block takes a row.
#include "cuda/kernels/product.cuh"

namespace lowbit::cuda {
namespace {

// Each group's scale is a whole multiple, up to `most`, of one unit for the row.
__global__ void roundGroupsKernel(Matrix input, Quantizer quantizer, float most, Matrix output) {
  const float* from = rowOf(input, blockIdx.x);
  float* to = rowOf(output, blockIdx.x);
  const int width = input.columns;
  const int size = quantizer.groupSize;
  const float magnitude = largestMagnitude(from, width);
  const float unit = quantizer.clip * magnitude / quantizer.grid.largest / most;
  const bool isUsable = unit >= 0x1p-126F && unit < kInfinity;
  for (int first = warpIndex() * size; first < width; first += warpCount() * size) {
    const int end = min(first + size, width);
    int bits = 0;
    for (int i = first + laneIndex(); i < end; i += kWarp) bits = max(bits, magnitudeBits(from[i]));
    const float scale = unit * fmaxf(1, ceilf(most * (__int_as_float(acrossWarp(bits, Larger())) / magnitude)));
    for (int i = first + laneIndex(); i < end; i += kWarp)
      to[i] = isUsable ? roundValue(from[i], quantizer.grid, 1 / scale, scale) : from[i];
  }
}

__global__ void gatherKernel(Matrix input, const float* channels, Matrix output) {
  for (int i = threadIdx.x; i < input.columns; i += blockDim.x)
    rowOf(output, blockIdx.x)[i] = rowOf(input, blockIdx.x)[channelOf(channels[i], input.columns)];
}

// Each span is rounded as if it were a token.
__global__ void roundSpansKernel(Matrix input, Quantizer quantizer, int size, Matrix output) {
  const float* from = rowOf(input, blockIdx.x);
  float* to = rowOf(output, blockIdx.x);
  const int width = input.columns;
  for (int first = warpIndex() * size; first < width; first += warpCount() * size) {
    const int end = min(first + size, width);
    int bits = 0;
    for (int i = first + laneIndex(); i < end; i += kWarp) bits = max(bits, magnitudeBits(from[i]));
    const float scale = scaleOfRow(quantizer, __int_as_float(acrossWarp(bits, Larger())));
    for (int i = first + laneIndex(); i < end; i += kWarp)
      to[i] = roundValue(from[i], quantizer.grid, 1 / scale, scale);
  }
}

// A warp takes a chunk at a time.
__global__ void prepareKernel(Matrix input, Quantizer quantizer, Tokens tokens) {
  const Index token = blockIdx.x;
  const float* from = rowOf(input, token);
  const int width = input.columns;
  const float scale = quantizer.grid ? scaleOfRow(quantizer, largestMagnitude(from, width)) : 1;
  const float reciprocal = 1 / scale;
  float floatTotal = 0;
  int codeTotal = 0;
  for (int chunk = warpIndex(); chunk < tokens.chunks; chunk += warpCount()) {
    const int column = chunk * kChunkColumns + laneIndex();
    const float given = column < width ? from[column] : 0;
    const float level = quantizer.grid ? nearestOn(quantizer.grid, given * reciprocal) : given;
    const Index at = tokens.offsetOf(token, chunk) + laneIndex();
    if (tokens.codes == nullptr) {
      floatTotal += tokens.floats[at] = level;
    } else {
      codeTotal += tokens.codes[at] = static_cast<int>(level);
      const int sum = __reduce_add_sync(kAllLanes, static_cast<int>(level));
      if (laneIndex() == 0) tokens.sumsOf(token)[chunk] = sum;
    }
  }
  if (tokens.codes == nullptr) {
    floatTotal = acrossBlock(floatTotal, Plus());
  } else {
    floatTotal = codeTotal = acrossBlock(codeTotal, Plus());
  }
  if (threadIdx.x != 0) return;
  tokens.scales[token] = scale;
  tokens.totals[token] = floatTotal;
  tokens.sumsOf(token)[tokens.chunks] = codeTotal;
}

}  // namespace

Tokens prepareRows(Gpu& gpu, const LinearOp& op, const Matrix& input) {
  const Shape shape = blockForEach(input.rows, input.columns);
  Matrix values = input;
  // Returns what the next kernel reads, which writes to `values`.
  const auto advance = [&] { return std::exchange(values, gpu.stage(input.rows, input.columns)); };
  if (op.channels != nullptr) {
    const Matrix from = advance();
    launch(gpu, gatherKernel, shape, from, op.channels, values);
  }
  if (op.transform.scales != nullptr) {
    const Matrix from = advance();
    transformRows(gpu, {from, values, op.transform});
  }
  if (op.pyramids.size > 0) {
    const Matrix from = advance();
    roundRowsToPyramids(gpu, op.pyramids, from, values);
  }
  Quantizer quantizer = op.quantizer;
  if (quantizer.perSpan) {
    const Matrix from = advance();
    launch(gpu, roundSpansKernel, shape, from, quantizer, op.projections.front().weights.block.spanColumns, values);
    quantizer = {};
  }
  if (quantizer.groupSize > 0) {
    const Matrix from = advance();
    const float most = std::floor(127 / quantizer.grid.largest);
    launch(gpu, roundGroupsKernel, shape, from, quantizer, most, values);
    quantizer = {.grid = {.largest = most * quantizer.grid.largest}};
  }

  Tokens tokens{static_cast<int>(input.rows), static_cast<int>(ceilDiv(input.columns, kChunkColumns))};
  const Index words = input.rows * tokens.chunks * (op.integerInput ? kChunkQuads : kChunkColumns);
  auto* memory = gpu.prepared.reserve<float>(words + input.rows * (tokens.chunks + 3));
  tokens.codes = op.integerInput ? reinterpret_cast<std::int8_t*>(memory) : nullptr;
  tokens.floats = op.integerInput ? nullptr : memory;
  tokens.scales = memory + words;
  tokens.totals = tokens.scales + input.rows;
  tokens.sums = reinterpret_cast<std::int32_t*>(tokens.totals + input.rows);
  launch(gpu, prepareKernel, shape, values, quantizer, tokens);
  return tokens;
}

}  // namespace lowbit::cuda
