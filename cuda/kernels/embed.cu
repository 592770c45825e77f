// Reads rows of a table. A block takes a row, and a thread a quad.
#include "cuda/kernels/product.cuh"

namespace lowbit::cuda {
namespace {

class RowReader {
 public:
  __device__ RowReader(const Layer& layer, int row)
      : layer_(layer), row_(row), lane_(row % kPanelRows), panel_(layer.codesOf(row / kPanelRows)) {}

  __device__ void read(int quad, float (&levels)[4]) const {
    if (layer_.decoding == Decoding::kFloat) {
#pragma unroll
      for (int i = 0; i < 4; i++)
        levels[i] = floatAt(layer_.floatType, panel_, min(4 * quad + i, layer_.columns - 1) * kPanelRows + lane_);
      return;
    }
    const std::uint8_t* record =
        layer_.groupsOf(row_ / kPanelRows) + layer_.groupOfQuad.quotientOf(quad) * layer_.groupBytes;
    levelsOf(layer_, layer_.decoding, gridOf(layer_, record, lane_, 4 * quad), bytesAt(quad), levels);
#pragma unroll
    for (float& level : levels) level *= layer_.decoding == Decoding::kE4m3 ? kDualPrecisionUnit : 1;
  }

 private:
  __device__ unsigned codesAt(int quad) const {
    const int dimensions = layer_.dimensions;
    const auto* chunk = reinterpret_cast<const unsigned*>(panel_ + quad / kChunkQuads * layer_.bits * kWordBytes);
    return QuadPlace(layer_.bits * dimensions, kChunkQuads / dimensions, quad % kChunkQuads / dimensions)
        .read(chunk + lane_, kPanelRows);
  }

  __device__ unsigned bytesAt(int quad) const {
    if (layer_.decoding == Decoding::kTrellis) return followTrellis(quad);
    const unsigned codes = codesAt(quad);
    if (layer_.block.levels != BlockLevels::kCodes) return blockBytes(layer_.block.levels, codes);
    if (layer_.decoding != Decoding::kCodebook) return codes;
    const int skipped = layer_.codebookOfChunk.quotientOf(quad / kChunkQuads) * layer_.codebookBytes;
    return codebookBytes(layer_, layer_.codebooksOf(row_) + skipped, lane_, quad % layer_.dimensions, codes);
  }

  // As lib/core/trellis.h describes.
  __device__ unsigned followTrellis(int quad) const {
    const int bits = layer_.bits;
    unsigned c[6];
#pragma unroll
    for (int back = 0; back < 6; back++)
      c[back] = quad >= back ? codesAt(quad - back) : startCodes(layer_.starts[row_], bits, back - quad - 1);
    const unsigned ends = bits == 2 ? (4 * c[0] + c[1]) ^ (4 * c[4] + c[5]) : c[0] ^ (bits == 3 ? c[3] : c[2]);
    const unsigned middle = bits == 2 ? 4 * c[2] + c[3] : bits == 3 ? c[1] + c[2] : c[1];
    const auto found = [tables = reinterpret_cast<const uint4*>(layer_.codebooks)](int table, unsigned codes) {
      return lookUpBytes(tables[table], codes & 15 * kEachByte);
    };
    return (found(0, ends) ^ (found(1, ends) & (ends >> 4 & kEachByte) * 255)) + found(2, middle);
  }

  const Layer& layer_;
  int row_, lane_;
  const std::uint8_t* panel_;
};

__global__ void embedKernel(Layer table, const std::int32_t* indices, Matrix output, bool accumulate) {
  const int row = indices[blockIdx.x];
  const float scale = table.rowScales == nullptr ? 1 : table.rowScales[row];
  const float zero = table.rowZeros == nullptr ? 0 : table.rowZeros[row];
  for (int quad = threadIdx.x; 4 * quad < table.columns; quad += blockDim.x) {
    float levels[4];
    RowReader(table, row).read(quad, levels);
    float* to = rowOf(output, blockIdx.x) + 4 * quad;
#pragma unroll
    for (int i = 0; i < 4; i++) {
      const float value = (levels[i] - zero) * scale;
      if (4 * quad + i < table.columns) to[i] = accumulate ? value + to[i] : value;
    }
  }
}

}  // namespace

void embed(Gpu& gpu, const EmbedOp& op, const std::int32_t* indices, const Matrix& output) {
  const bool isTransformed = op.inverse.scales != nullptr;
  const Matrix rows = isTransformed ? gpu.staged.matrix(output.rows, output.columns) : output;
  launch(embedKernel, blockForEach(output.rows, output.columns), layersOf(gpu, {&op.table, 1}).front(), indices, rows,
         op.accumulate && !isTransformed);
  if (isTransformed) transformRows(gpu, {rows, output, op.inverse, 1, true, false, op.accumulate});
}

}  // namespace lowbit::cuda
