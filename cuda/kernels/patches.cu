// As lib/core/patches.h describes. A thread takes one number of a patch.
#include "cuda/kernels/common.cuh"

namespace lowbit::cuda {
namespace {

__global__ void patchesKernel(Patches patches, int across, Pooling pooling, Matrix input, Matrix output) {
  forOwnElement(output, [&](int patch, int column) {
    const int channels = input.columns;
    const int size = patches.size;
    const int top = patch / across % across * patches.stride - patches.padding;
    const int left = patch % across * patches.stride - patches.padding;
    const auto pixelAt = [&](int tap, float padding) {
      const int y = top + tap / size;
      const int x = left + tap % size;
      if (y < 0 || y >= patches.side || x < 0 || x >= patches.side) return padding;
      return rowOf(input, (patch / (across * across) * patches.side + y) * patches.side + x)[column % channels];
    };
    float result = pooling == Pooling::kNone   ? pixelAt(column / channels, 0)
                   : pooling == Pooling::kMean ? 0
                                               : -kInfinity;
    for (int tap = 0; pooling == Pooling::kMean && tap < size * size; tap++)
      result += 1.0F / (size * size) * pixelAt(tap, 0);
    for (int tap = 0; pooling == Pooling::kLargest && tap < size * size; tap++) {
      const float pixel = pixelAt(tap, -kInfinity);
      result = pixel > result || isnan(pixel) ? pixel : result;
    }
    rowOf(output, patch)[column] = result;
  });
}

}  // namespace

void takePatches(const Patches& patches, Pooling pooling, const Matrix& input, const Matrix& output) {
  launch(patchesKernel, piecesOf(output), patches, patches.outputSide(), pooling, input, output);
}

}  // namespace lowbit::cuda
