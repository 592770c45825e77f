// Products for many tokens on the tensor cores. A slab of weights is unpacked to plain INT8, or INT4, and CUTLASS's
// main loop then sums whole rows in 32 bits. Scales, bias and residual are applied from its accumulators.
#include <cutlass/gemm/threadblock/default_mma.h>

#include "cuda/kernels/product.cuh"

namespace lowbit::cuda {
namespace {

constexpr int kTensorSide = 128;
// A slab has rows enough to fill a device, and at most the bytes of a large one's L2 cache.
constexpr Index kSlabRows = 16384;
constexpr Index kSlabBytes = Index{32} << 20;

template <class Element>
struct Tensors {
  static constexpr int kBits = cutlass::sizeof_bits<Element>::value;
  static constexpr int kChunkBytes = kChunkColumns * kBits / 8;
  // A stage is 64 bytes of each row, and a copy 16.
  static constexpr int kDepth = 512 / kBits;
  static constexpr int kAlignment = 128 / kBits;
  static constexpr int kStages = 3;

  using Loop = typename cutlass::gemm::threadblock::DefaultMma<
      Element, cutlass::layout::RowMajor, kAlignment, Element, cutlass::layout::ColumnMajor, kAlignment, std::int32_t,
      cutlass::layout::RowMajor, cutlass::arch::OpClassTensorOp, cutlass::arch::Sm80,
      cutlass::gemm::GemmShape<kTensorSide, kTensorSide, kDepth>, cutlass::gemm::GemmShape<64, 32, kDepth>,
      cutlass::gemm::GemmShape<16, 8, kDepth / 2>, kStages, cutlass::arch::OpMultiplyAddSaturate>::ThreadblockMma;
  static_assert(Loop::WarpCount::kCount * kWarp == kBlockThreads);

  struct Operands {
    typename Loop::IteratorA::Params tokenLayout;
    typename Loop::IteratorB::Params weightLayout;
    Element* tokens;
    Element* weights;
  };
};

// Some consecutive rows of a layer.
struct Slab {
  int first;
  int rows;
};

// A chunk's columns may be in any order, so long as weights and tokens agree.
__device__ uint4 asNibbles(const Quads& quads) {
  const auto pair = [&](int i) { return (quads[i] & 15 * kEachByte) | (quads[i + 1] & 15 * kEachByte) << 4; };
  return {pair(0), pair(2), pair(4), pair(6)};
}

// A thread writes a chunk of a row, which as INT8 is a whole sector.
template <bool kNarrow>
__global__ void unpackKernel(Layer layer, Slab slab, uint4* unpacked) {
  const unsigned task = blockIdx.x * warpCount() + warpIndex();
  const int chunk = task % layer.chunks;
  const int row = task / layer.chunks * kPanelRows + laneIndex();
  if (row >= slab.rows) return;
  const RowReader reader(layer, slab.first + row);
  uint4* to = unpacked + (Index{row} * layer.chunks + chunk) * (kNarrow ? 1 : 2);
  Quads quads;
  if constexpr (kNarrow) {
    reader.codes(chunk, quads);
#pragma unroll
    for (unsigned& quad : quads) quad ^= 8 * kEachByte;
    *to = asNibbles(quads);
  } else {
    reader.signedBytes(chunk, quads);
    to[0] = {quads[0], quads[1], quads[2], quads[3]};
    to[1] = {quads[4], quads[5], quads[6], quads[7]};
  }
}

__global__ void narrowTokensKernel(const uint4* codes, Index chunks, uint4* nibbles) {
  const Index chunk = threadIndex();
  if (chunk >= chunks) return;
  const uint4 low = codes[2 * chunk];
  const uint4 high = codes[2 * chunk + 1];
  nibbles[chunk] = asNibbles({low.x, low.y, low.z, low.w, high.x, high.y, high.z, high.w});
}

template <class Element>
__global__ void __launch_bounds__(kBlockThreads)
    tensorKernel(typename Tensors<Element>::Operands operands, PackedProduct product, Slab slab) {
  using Loop = typename Tensors<Element>::Loop;
  const int tokens = product.tokens.count;
  const int depth = product.layer.chunks * kChunkColumns;
  const unsigned tokenTiles = (tokens + kTensorSide - 1) / kTensorSide;
  const int firstToken = blockIdx.x % tokenTiles * kTensorSide;
  const int firstRow = blockIdx.x / tokenTiles * kTensorSide;
  // From one lane, so that the compiler knows that it is the same for all.
  const int warp = __shfl_sync(kAllLanes, warpIndex(), 0);

  typename Loop::IteratorA left(operands.tokenLayout, operands.tokens, {tokens, depth}, threadIdx.x, {firstToken, 0});
  typename Loop::IteratorB right(operands.weightLayout, operands.weights, {depth, slab.rows}, threadIdx.x,
                                 {0, firstRow});
  typename Loop::FragmentC sums;
  sums.clear();
  Loop loop(*dynamicShared<typename Loop::SharedStorage>(), threadIdx.x, warp, laneIndex());
  loop((depth + Loop::Shape::kK - 1) / Loop::Shape::kK, sums, left, right, sums);

  // A warp holds pieces of 16 tokens by 8 rows, tokens first. Of each, lane 4 g + p has the tokens g and g + 8, and
  // the rows 2 p and 2 p + 1.
  constexpr int kTokenPieces = Loop::WarpGemm::kM / 16;
  const int ownToken = firstToken + warp % Loop::WarpCount::kM * Loop::WarpGemm::kM + laneIndex() / 4;
  const int ownRow = firstRow + warp / Loop::WarpCount::kM * Loop::WarpGemm::kN + laneIndex() % 4 * 2;
#pragma unroll
  for (int r = 0; r < Loop::WarpGemm::kN / 4; r++) {
    const int row = slab.first + ownRow + r / 2 * 8 + r % 2;
    if (row >= slab.first + slab.rows) continue;
    const RowReader reader(product.layer, row);
    GroupGrid grid = Tensors<Element>::kBits == 4 ? reader.codeGrid(0) : reader.byteGrid(0);
    if (Tensors<Element>::kBits == 4) grid.offset -= 8;
#pragma unroll
    for (int t = 0; t < 2 * kTokenPieces; t++) {
      if (ownToken + 8 * t < tokens)
        product.write(ownToken + 8 * t, row, sums[r / 2 * kTokenPieces * 4 + 2 * t + r % 2], grid);
    }
  }
}

template <class Element>
void multiplySlabs(Gpu& gpu, const PackedProduct& product, void* tokens) {
  using Own = Tensors<Element>;
  const Layer& layer = product.layer;
  const Index depth = Index{layer.chunks} * kChunkColumns;
  const Index rowBytes = Index{layer.chunks} * Own::kChunkBytes;
  const Index slabRows = lesser(lesser(layer.rows, kSlabRows), kSlabBytes / rowBytes / kTensorSide * kTensorSide);
  auto* unpacked = gpu.unpacked.reserve<uint4>(slabRows * rowBytes / sizeof(uint4));
  const typename Own::Operands operands{cutlass::layout::RowMajor(depth), cutlass::layout::ColumnMajor(depth),
                                        static_cast<Element*>(tokens), reinterpret_cast<Element*>(unpacked)};
  for (Index first = 0; first < layer.rows; first += slabRows) {
    const Slab slab{static_cast<int>(first), static_cast<int>(lesser(slabRows, layer.rows - first))};
    launch(gpu, unpackKernel<Own::kBits == 4>, threadForEach(roundUp(slab.rows, kPanelRows) * layer.chunks), layer,
           slab, unpacked);
    const Index tiles = ceilDiv(product.tokens.count, kTensorSide) * ceilDiv(slab.rows, kTensorSide);
    launch(gpu, tensorKernel<Element>, {tiles, kBlockThreads, sizeof(typename Own::Loop::SharedStorage)}, operands,
           product, slab);
  }
}

}  // namespace

void tensorProduct(Gpu& gpu, const PackedProduct& product, bool narrow) {
  if (!narrow) return multiplySlabs<std::int8_t>(gpu, product, product.tokens.codes);
  const Index chunks = Index{product.tokens.count} * product.tokens.chunks;
  auto* nibbles = gpu.nibbles.reserve<uint4>(chunks);
  launch(gpu, narrowTokensKernel, threadForEach(chunks), reinterpret_cast<const uint4*>(product.tokens.codes), chunks,
         nibbles);
  multiplySlabs<cutlass::int4b_t>(gpu, product, nibbles);
}

}  // namespace lowbit::cuda
