// FP32 products, for what must stay precise: FP32 weights, Hessians and the solver.
#include "cuda/kernels/product.cuh"

namespace lowbit::cuda {
namespace {

// Sums are taken over spans of this many columns, and the spans are then added in order. Both kernels for weights do
// so, which gives a token the same bits in any batch.
constexpr int kSpanColumns = 128;
constexpr int kTileSide = 64;
// A thread holds a square of this side.
constexpr int kOwnSide = 4;
static_assert(kBlockThreads * kOwnSide * kOwnSide == kTileSide * kTileSide);

struct FloatTile {
  // The padding keeps rows aligned for loads of four, and moves each to other banks.
  float left[kTileSide][kSpanColumns + 4];
  float right[kSpanColumns][kTileSide];
};

struct TilePlace {
  Index row;
  Index column;
  // Within the output.
  int rows;
  int columns;
};

__device__ TilePlace placeIn(const Matrix& output) {
  const unsigned across = (output.columns + kTileSide - 1) / kTileSide;
  const Index row = Index{blockIdx.x / across} * kTileSide;
  const Index column = Index{blockIdx.x % across} * kTileSide;
  return {row, column, static_cast<int>(lesser(kTileSide, output.rows - row)),
          static_cast<int>(lesser(kTileSide, output.columns - column))};
}

Shape tilesOf(const Matrix& output) {
  return {ceilDiv(output.rows, kTileSide) * ceilDiv(output.columns, kTileSide), kBlockThreads, sizeof(FloatTile)};
}

// fetch(tile, first, count) fills in a span, whose count is a multiple of 4. What lies outside the output may be
// left as it is, since it reaches no other sum.
template <class Fetch, class Write>
__device__ __forceinline__ void multiplyTile(const TilePlace& place, Index depth, Fetch fetch, Write write) {
  FloatTile& tile = *dynamicShared<FloatTile>();
  const int row = threadIdx.x / (kTileSide / kOwnSide) * kOwnSide;
  const int column = threadIdx.x % (kTileSide / kOwnSide) * kOwnSide;
  const bool isInside = row < place.rows && column < place.columns;
  float totals[kOwnSide * kOwnSide] = {};
  for (Index first = 0; first < depth; first += kSpanColumns) {
    const int count = lesser(kSpanColumns, depth - first);
    fetch(tile, first, count);
    __syncthreads();
    float sums[kOwnSide * kOwnSide] = {};
    for (int k = 0; isInside && k < count; k += 4) {
      float4 rights[4];
#pragma unroll
      for (int j = 0; j < 4; j++) rights[j] = *reinterpret_cast<const float4*>(&tile.right[k + j][column]);
#pragma unroll
      for (int r = 0; r < kOwnSide; r++) {
        const float4 four = *reinterpret_cast<const float4*>(&tile.left[row + r][k]);
        const float lefts[] = {four.x, four.y, four.z, four.w};
        float* own = sums + r * kOwnSide;
#pragma unroll
        for (int j = 0; j < 4; j++) {
          own[0] = fmaf(lefts[j], rights[j].x, own[0]);
          own[1] = fmaf(lefts[j], rights[j].y, own[1]);
          own[2] = fmaf(lefts[j], rights[j].z, own[2]);
          own[3] = fmaf(lefts[j], rights[j].w, own[3]);
        }
      }
    }
#pragma unroll
    for (int i = 0; i < kOwnSide * kOwnSide; i++) totals[i] += sums[i];
    __syncthreads();
  }
#pragma unroll
  for (int i = 0; i < kOwnSide * kOwnSide; i++) {
    if (row + i / kOwnSide < place.rows && column + i % kOwnSide < place.columns)
      write(place.row + row + i / kOwnSide, place.column + column + i % kOwnSide, totals[i]);
  }
}

__device__ float weightAt(const Layer& layer, int row, int column) {
  const auto* panel = reinterpret_cast<const float*>(layer.codesOf(row / kPanelRows));
  return column < layer.columns ? panel[column * kPanelRows + row % kPanelRows] : 0;
}

__global__ void __launch_bounds__(kBlockThreads) weightTileKernel(Tokens tokens, Target target) {
  const TilePlace place = placeIn(target.output);
  const auto fetch = [&](FloatTile& tile, int first, int count) {
    for (int t = warpIndex(); t < place.rows && 4 * laneIndex() < count; t += warpCount()) {
      const auto* from = reinterpret_cast<const float4*>(tokens.rowOf(place.row + t)) + first / 4;
      reinterpret_cast<float4*>(tile.left[t])[laneIndex()] = from[laneIndex()];
    }
    const int own = threadIdx.x % kTileSide;
    for (int k = threadIdx.x / kTileSide; k < count && own < place.columns; k += kBlockThreads / kTileSide)
      tile.right[k][own] = weightAt(target.layer, place.column + own, first + k);
  };
  multiplyTile(place, roundUp(target.layer.columns, 4), fetch,
               [&](Index token, int row, float sum) { RowWriter(target, tokens, row).write(token, sum); });
}

// For a few tokens, as a router has them. A block takes a panel and a token, and each of its warps a span at a time.
__global__ void __launch_bounds__(kMostThreads) weightPanelKernel(Tokens tokens, Target target) {
  __shared__ float ofWarps[kMostThreads / kWarp][kPanelRows];
  const int columns = target.layer.columns;
  const int row = blockIdx.x / tokens.count * kPanelRows + laneIndex();
  const int token = blockIdx.x % tokens.count;
  const auto* inputs = reinterpret_cast<const float*>(tokens.rowOf(token));
  float total = 0;
  for (int done = 0; done < columns; done += warpCount() * kSpanColumns) {
    const int first = done + warpIndex() * kSpanColumns;
    float sum = 0;
#pragma unroll 8
    for (int k = first; k < min(first + kSpanColumns, columns); k++)
      sum = fmaf(inputs[k], weightAt(target.layer, row, k), sum);
    ofWarps[warpIndex()][laneIndex()] = sum;
    __syncthreads();
    for (int warp = 0; warp < warpCount(); warp++) total += ofWarps[warp][laneIndex()];
    __syncthreads();
  }
  if (warpIndex() == 0 && row < target.layer.rows) RowWriter(target, tokens, row).write(token, total);
}

__global__ void __launch_bounds__(kBlockThreads) matrixTileKernel(Product product) {
  const TilePlace place = placeIn(product.output);
  if (product.lowerOnly && place.column > place.row) return;
  const Index depth = product.right.rows;
  // Neighbouring threads read neighbouring floats, in either layout.
  const auto fetch = [&](FloatTile& tile, Index first, int count) {
    const int own = threadIdx.x % kTileSide;
    for (int k = threadIdx.x / kTileSide; k < count; k += kBlockThreads / kTileSide) {
      const bool isReal = first + k < depth;
      if (own < place.columns) tile.right[k][own] = isReal ? rowOf(product.right, first + k)[place.column + own] : 0;
      if (product.transposeLeft && own < place.rows)
        tile.left[own][k] = isReal ? rowOf(product.left, first + k)[place.row + own] : 0;
    }
    for (int r = warpIndex(); r < place.rows && !product.transposeLeft; r += warpCount()) {
      for (int k = laneIndex(); k < count; k += kWarp)
        tile.left[r][k] = first + k < depth ? rowOf(product.left, place.row + r)[first + k] : 0;
    }
  };
  multiplyTile(place, roundUp(depth, 4), fetch, [&](Index row, Index column, float sum) {
    float& target = rowOf(product.output, row)[column];
    target = product.accumulate ? fmaf(product.scale, sum, target) : product.scale * sum;
  });
}

}  // namespace

void multiplySingles(const Tokens& tokens, const Target& target) {
  if (tokens.count > kFewTokens / 2) return launch(weightTileKernel, tilesOf(target.output), tokens, target);
  const Index threads = lesser(ceilDiv(target.layer.columns, kSpanColumns) * kWarp, kMostThreads);
  launch(weightPanelKernel, {ceilDiv(target.layer.rows, kPanelRows) * tokens.count, threads}, tokens, target);
}

void multiply(const Product& product) { launch(matrixTileKernel, tilesOf(product.output), product); }

}  // namespace lowbit::cuda
