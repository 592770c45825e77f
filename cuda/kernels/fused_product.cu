// Products for few tokens, which are bound by reading the weights. A block takes a panel, with a lane for each row.
// Its warps take a span of columns each, so that many loads are in flight, and one warp for each token then adds the
// spans up in order.
#include "cuda/kernels/product.cuh"

namespace lowbit::cuda {
namespace {

constexpr int kMostWarps = kMostThreads / kWarp;

// The tokens of one block.
template <int kTokens>
struct TokenTile {
  const Tokens& all;
  Index first;
  int count;

  template <class Body>
  __device__ __forceinline__ void forEach(Body body) const {
#pragma unroll
    for (int t = 0; t < kTokens; t++) {
      if (kTokens == 1 || t < count) body(t);
    }
  }

  __device__ __forceinline__ void addDots(const Quads& quads, int chunk, int (&dots)[kTokens]) const {
    forEach([&](int t) {
      const auto* codes = reinterpret_cast<const int4*>(all.codes + all.offsetOf(first + t, chunk));
      const int4 low = codes[0];
      const int4 high = codes[1];
      const int inputs[] = {low.x, low.y, low.z, low.w, high.x, high.y, high.z, high.w};
#pragma unroll
      for (int quad = 0; quad < kChunkQuads; quad++)
        dots[t] = __dp4a(static_cast<int>(quads[quad]), inputs[quad], dots[t]);
    });
  }
};

struct InChunks {
  __host__ __device__ static int spansOf(const Layer& layer) { return (layer.chunks + kSpanChunks - 1) / kSpanChunks; }
};

struct WholeRows : InChunks {
  using Sum = int;

  template <int kTokens>
  __device__ static void add(const Layer& layer, const RowReader& reader, const TokenTile<kTokens>& tile, int span,
                             int (&sums)[kTokens]) {
#pragma unroll 1
    for (int chunk = span * kSpanChunks; chunk < min((span + 1) * kSpanChunks, layer.chunks); chunk++) {
      Quads quads;
      reader.signedBytes(chunk, quads);
      tile.addDots(quads, chunk, sums);
    }
  }
};

// A span is a group. Its sum is exact, and joins a float sum as on the CPU.
struct Groups {
  using Sum = float;

  __host__ __device__ static int spansOf(const Layer& layer) { return layer.groups; }

  template <int kTokens>
  __device__ static void add(const Layer& layer, const RowReader& reader, const TokenTile<kTokens>& tile, int group,
                             float (&sums)[kTokens]) {
    const GroupGrid grid = reader.byteGrid(group);
    const int firstQuad = group * layer.groupQuads;
    const int endQuad = min(firstQuad + layer.groupQuads, layer.chunks * kChunkQuads);
    int dots[kTokens] = {};
#pragma unroll 1
    for (int chunk = firstQuad / kChunkQuads; chunk * kChunkQuads < endQuad; chunk++) {
      Quads quads;
      reader.signedBytes(chunk, quads);
      if (layer.integerKernel == IntegerKernel::kGroups) {
        // These groups are whole chunks.
        tile.forEach([&](int t) { dots[t] -= grid.offset * tile.all.sumsOf(tile.first + t)[chunk]; });
      } else if (layer.groupQuads % kChunkQuads != 0) {
#pragma unroll
        for (int quad = 0; quad < kChunkQuads; quad++) {
          if (chunk * kChunkQuads + quad < firstQuad || chunk * kChunkQuads + quad >= endQuad) quads[quad] = 0;
        }
      }
      tile.addDots(quads, chunk, dots);
    }
    tile.forEach([&](int t) { sums[t] = grid.scale * static_cast<float>(dots[t]); });
  }
};

struct FloatInputs : InChunks {
  using Sum = float;

  template <int kTokens>
  __device__ static void add(const Layer& layer, const RowReader& reader, const TokenTile<kTokens>& tile, int span,
                             float (&sums)[kTokens]) {
#pragma unroll 1
    for (int chunk = span * kSpanChunks; chunk < min((span + 1) * kSpanChunks, layer.chunks); chunk++) {
      float levels[kChunkColumns];
      reader.levels(chunk, levels);
      tile.forEach([&](int t) {
        const auto* inputs =
            reinterpret_cast<const float4*>(tile.all.floats + tile.all.offsetOf(tile.first + t, chunk));
#pragma unroll
        for (int quad = 0; quad < kChunkQuads; quad++) {
          const float4 x = inputs[quad];
          const float* w = levels + 4 * quad;
          sums[t] = fmaf(x.w, w[3], fmaf(x.z, w[2], fmaf(x.y, w[1], fmaf(x.x, w[0], sums[t]))));
        }
      });
    }
  }
};

template <class Kind, int kTokens>
__global__ void __launch_bounds__(kMostThreads, 1) fusedKernel(PackedProduct product, unsigned tiles) {
  using Sum = typename Kind::Sum;
  __shared__ Sum ofWarps[kMostWarps][kTokens][kPanelRows];
  // Neighbouring blocks share a panel, which the later ones find in the L2 cache.
  const int row = blockIdx.x / tiles * kPanelRows + laneIndex();
  const int first = blockIdx.x % tiles * kTokens;
  const TokenTile<kTokens> tile{product.tokens, first, min(kTokens, product.tokens.count - first)};
  const RowReader reader(product.layer, row);
  const int spans = Kind::spansOf(product.layer);
  const int warp = warpIndex();
  Sum total = 0;
  for (int done = 0; done < spans; done += warpCount()) {
    if (done + warp < spans) {
      Sum sums[kTokens] = {};
      Kind::add(product.layer, reader, tile, done + warp, sums);
      tile.forEach([&](int t) { ofWarps[warp][t][laneIndex()] = sums[t]; });
    }
    __syncthreads();
    for (int span = 0; warp < tile.count && span < min(warpCount(), spans - done); span++)
      total += ofWarps[span][warp][laneIndex()];
    __syncthreads();
  }
  if (warp >= tile.count || row >= product.layer.rows) return;
  if constexpr (std::is_same_v<Sum, int>) {
    product.write(first + warp, row, total, reader.byteGrid(0));
  } else {
    product.write(first + warp, row, total);
  }
}

template <class Kind>
void launchFused(Gpu& gpu, const PackedProduct& product) {
  const Index tokens = product.tokens.count;
  const Index tiles = ceilDiv(tokens, kFusedTokens);
  const Index warps = greater(lesser(tokens, kFusedTokens), lesser(Kind::spansOf(product.layer), kMostWarps));
  launch(gpu, tokens == 1 ? fusedKernel<Kind, 1> : fusedKernel<Kind, kFusedTokens>,
         {ceilDiv(product.layer.rows, kPanelRows) * tiles, warps * kWarp}, product, tiles);
}

}  // namespace

void fusedProduct(Gpu& gpu, const PackedProduct& product) {
  if (product.tokens.codes == nullptr) return launchFused<FloatInputs>(gpu, product);
  if (sumsWholeRows(product.layer)) return launchFused<WholeRows>(gpu, product);
  launchFused<Groups>(gpu, product);
}

}  // namespace lowbit::cuda
