// Chooses the kernels of a linear layer, and reads rows of a table.
#include "cuda/kernels/product.cuh"

namespace lowbit::cuda {
namespace {

// The CPU's byte shuffles want each piece of 16 bytes XORed with the one before. This undoes that.
__global__ void plainCodebooksKernel(const std::uint8_t* codebooks, int tableBytes, Index count, std::uint8_t* plain) {
  const Index at = threadIndex();
  if (at >= count) return;
  unsigned entry = 128;
  for (int back = 0; back <= (at & (min(tableBytes, 128) - 1)); back += 16) entry ^= codebooks[at - back];
  plain[at] = entry;
}

__global__ void embedKernel(Layer table, const std::int32_t* indices, Matrix output, bool accumulate) {
  const int row = indices[blockIdx.x];
  const RowReader reader(table, row);
  const float scale = table.rowScales == nullptr ? 1 : table.rowScales[row];
  const float zero = table.rowZeros == nullptr ? 0 : table.rowZeros[row];
  for (int chunk = threadIdx.x; chunk < table.chunks; chunk += blockDim.x) {
    float levels[kChunkColumns];
    reader.levels(chunk, levels);
    float* to = rowOf(output, blockIdx.x) + chunk * kChunkColumns;
#pragma unroll
    for (int i = 0; i < kChunkColumns; i++) {
      const float value = (levels[i] - zero) * scale;
      if (chunk * kChunkColumns + i < table.columns) to[i] = accumulate ? value + to[i] : value;
    }
  }
}

bool fitsInt4(const LinearOp& op, const Layer& layer) {
  const bool hasNarrowInput = op.quantizer.groupSize == 0 && op.quantizer.grid.largest <= 7;
  return hasNarrowInput && layer.bits <= 4 && layer.groups == 1 && layer.decoding == Decoding::kAffine;
}

}  // namespace

Layer layerOf(Gpu& gpu, const Weights& weights) {
  Layer layer(weights);
  if (!weights.format.hasCodebooks() || weights.codeBits() <= 4) return layer;
  const Index count = weights.bytes() - weights.codebookOffset();
  auto* plain = gpu.codebooks.reserve<std::uint8_t>(count);
  launch(gpu, plainCodebooksKernel, threadForEach(count), layer.codebooks, 1 << weights.codeBits(), count, plain);
  layer.codebooks = plain;
  return layer;
}

void embed(Gpu& gpu, const EmbedOp& op, const std::int32_t* indices, const Matrix& output) {
  const bool isTransformed = op.inverse.scales != nullptr;
  const Matrix rows = isTransformed ? gpu.stage(output.rows, output.columns) : output;
  launch(gpu, embedKernel, {output.rows, threadForEach(op.table.chunks()).threads}, layerOf(gpu, op.table), indices,
         rows, op.accumulate && !isTransformed);
  if (isTransformed) transformRows(gpu, {rows, output, op.inverse, 1, true, false, op.accumulate});
}

void runLinear(Gpu& gpu, const LinearOp& op, const Matrix& input, std::span<const Matrix> outputs) {
  const Tokens tokens = prepareRows(gpu, op, input);
  for (std::size_t index = 0; index < outputs.size(); index++) {
    const Projection& projection = op.projections[index];
    const PackedProduct product{layerOf(gpu, projection.weights), tokens, outputs[index], projection.bias,
                                projection.accumulate};
    if (tokens.count <= 2 * kFusedTokens || (op.integerInput && !sumsWholeRows(product.layer))) {
      fusedProduct(gpu, product);
    } else if (op.integerInput) {
      tensorProduct(gpu, product, fitsInt4(op, product.layer));
    } else {
      tiledFloatProduct(gpu, product);
    }
  }
}

}  // namespace lowbit::cuda
