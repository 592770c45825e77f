// The short convolution and the gated delta rule. Tokens go one after another, so no cut of a sequence changes a bit.
#include "cuda/kernels/common.cuh"

namespace lowbit::cuda {
namespace {

// As stateOf in lib/core/page_layout.h.
__device__ float* stateAt(const Sequences& sequences, int segment, const StatePlace& place, Index block) {
  const Index inFirst = (sequences.pageBytes - place.usedBytes) / place.blockBytes;
  const Index inOthers = sequences.pageBytes / place.blockBytes;
  const Index page = block < inFirst ? 0 : 1 + (block - inFirst) / inOthers;
  const Index offset =
      block < inFirst ? place.usedBytes + block * place.blockBytes : (block - inFirst) % inOthers * place.blockBytes;
  const Index own = sequences.statePages[segment * sequences.stateCount + place.firstPage + page];
  return reinterpret_cast<float*>(sequences.cache + own * sequences.pageBytes + offset);
}

// A thread takes a channel of a segment. The history is a ring, in which a position has the row of its remainder.
__global__ void convolveKernel(ConvolveOp op, Sequences sequences, Matrix input, Matrix output) {
  forOwnElement(output, [&](int segment, int channel) {
    const int firstRow = sequences.firstRows[segment];
    const int rows = sequences.firstRows[segment + 1] - firstRow;
    const int position = sequences.positions[firstRow];
    const int kept = op.taps.rows - 1;
    float* history = stateAt(sequences, segment, op.history, 0) + channel;
    const auto remembered = [&](int token) -> float& { return history[(position + token) % kept * input.columns]; };
    for (int token = 0; token < rows; token++) {
      float sum = 0;
      for (int own = token - min(kept, position + token); own <= token; own++)
        sum = fmaf(own < 0 ? remembered(own) : rowOf(input, firstRow + own)[channel],
                   rowOf(op.taps, kept - token + own)[channel], sum);
      rowOf(output, firstRow + token)[channel] = sum;
    }
    for (int token = max(0, rows - kept); token < rows; token++)
      remembered(token) = rowOf(input, firstRow + token)[channel];
  });
}

// A state's columns never meet. A warp takes 32 of them, [key dimension][32] in the cache, and keeps them in shared
// memory for the whole segment.
__global__ void deltaKernel(DeltaOp op, Sequences sequences, DeltaOperands operands, int strips, bool fitsShared) {
  const int heads = operands.steps.columns;
  const int depth = op.keySize;
  const int head = blockIdx.x / strips % heads;
  const int segment = blockIdx.x / strips / heads;
  const int column = blockIdx.x % strips * kWarp + laneIndex();
  if (column >= op.valueSize) return;
  const int firstRow = sequences.firstRows[segment];
  const int keyColumn = head / (heads / (static_cast<int>(operands.keys.columns) / depth)) * depth;
  float* saved = stateAt(sequences, segment, op.states, head) + blockIdx.x % strips * depth * kWarp + laneIndex();
  float* state = fitsShared ? dynamicShared<float>() + laneIndex() : saved;
  const bool isNew = sequences.positions[firstRow] == 0;
  for (int i = 0; i < depth; i++) state[i * kWarp] = isNew ? 0 : saved[i * kWarp];
  for (int row = firstRow; row < sequences.firstRows[segment + 1]; row++) {
    const float* key = rowOf(operands.keys, row) + keyColumn;
    const float* query = rowOf(operands.queries, row) + keyColumn;
    const float x = rowOf(operands.steps, row)[head] + op.stepBiases[head];
    const float logDecay = -expf(op.logRates[head]) * (x > 20 ? x : log1pf(expf(x)));
    const float decay = logDecay < -40 ? 0 : expf(logDecay);
    float held = 0;
    for (int i = 0; i < depth; i++) held = fmaf(state[i * kWarp], key[i], held);
    const Index own = head * op.valueSize + column;
    const float change = rowOf(operands.strengths, row)[head] * fmaf(-decay, held, rowOf(operands.values, row)[own]);
    float output = 0;
    for (int i = 0; i < depth; i++) {
      state[i * kWarp] = fmaf(key[i], change, decay * state[i * kWarp]);
      output = fmaf(state[i * kWarp], query[i], output);
    }
    rowOf(operands.output, row)[own] = output;
  }
  for (int i = 0; i < depth; i++) saved[i * kWarp] = state[i * kWarp];
}

}  // namespace

void convolve(const ConvolveOp& op, const Sequences& sequences, Index segments, const Matrix& input,
              const Matrix& output) {
  launch(convolveKernel, piecesOf({nullptr, segments, output.columns}), op, sequences, input, output);
}

void runDeltaRule(const DeltaOp& op, const Sequences& sequences, Index segments, const DeltaOperands& operands) {
  const Index strips = ceilDiv(op.valueSize, kWarp);
  const Index bytes = 4 * kWarp * op.keySize;
  const bool fits = bytes <= kMostSharedBytes;
  launch(deltaKernel, {segments * operands.steps.columns * strips, kWarp, fits ? bytes : 0}, op, sequences, operands,
         strips, fits);
}

}  // namespace lowbit::cuda
