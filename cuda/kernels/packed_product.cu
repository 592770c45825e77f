#include <bit>

#include "cuda/kernels/packed_product.cuh"

namespace lowbit::cuda {
namespace {

constexpr Index kMostSlices = 16;
// A whole stage of any encoding.
constexpr Index kSliceGrain = 8;

}  // namespace

std::pair<Shape, Products> planProducts(Gpu& gpu, const Tokens& tokens, std::span<const Target> targets,
                                        ProductShape shape) {
  Products job{tokens};
  Index rowBlocks = 0;
  Index bits = 0;
  for (std::size_t i = 0; i < kMostTargets; i++) {
    if (i < targets.size()) {
      job.targets[i] = targets[i];
      rowBlocks += ceilDiv(targets[i].layer.rows, kProductRows);
      bits = greater(bits, targets[i].layer.bits);
    }
    job.firstBlocks[i + 1] = rowBlocks;
  }
  const Index chunks = targets.front().layer.chunks;
  job.tokenTiles = ceilDiv(tokens.count, shape.tokens);
  job.sliceChunks =
      roundUp(ceilDiv(chunks, lesser(kMostSlices, ceilDiv(2 * kMultiprocessors, rowBlocks))), kSliceGrain);
  const Index tiles = rowBlocks * job.tokenTiles;
  // With many tokens, the partial sums would cost more than a few idle multiprocessors.
  job.sharers = shape.tokens == kFewTokens || 4 * tiles < 3 * kMultiprocessors ? ceilDiv(chunks, job.sliceChunks) : 1;
  if (job.sharers > 1) {
    job.partials = gpu.partials.reserve<float>(tiles * kProductRows * job.sharers * lesser(shape.tokens, tokens.count));
    job.tickets = gpu.tickets(tiles * kProductWarps);
  }

  Index records = 1;
  Index recordPieces = 0;
  for (const Target& target : targets) {
    const Layer& layer = target.layer;
    // The one grid of an exact sum is applied at its end.
    const bool isWidened = tokens.encoding == Encoding::kInt8 && layer.groupKind == GroupData::kMultiplierAndZero;
    if (layer.groupBytes == 0 || (tokens.encoding <= Encoding::kInt8 && !isWidened)) continue;
    records = greater(records, ceilDiv(shape.stages * shape.stageChunks * kChunkQuads, layer.groupQuads) + 1);
    recordPieces = greater(recordPieces, layer.groupBytes / kPieceBytes);
  }
  job.stageCodePieces = shape.stageChunks * bits * kWordPieces;
  job.ringRecords = std::bit_ceil(static_cast<unsigned>(records));
  job.ringPieces = roundUp(job.ringRecords * recordPieces, kWordPieces);
  const Index pieces = shape.stages * shape.tokens * kStagePieces +
                       kProductWarps * (shape.stages * job.stageCodePieces + job.ringPieces);
  const Index sharedBytes = greater(pieces * kPieceBytes, 4 * shape.tokens * kProductRows);
  return {{tiles * job.sharers, kProductWarps * kWarp, sharedBytes}, job};
}

}  // namespace lowbit::cuda
