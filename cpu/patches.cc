#include "cpu/patches.h"

#include <algorithm>
#include <cmath>
#include <limits>

namespace lowbit {
namespace {

float shareOfPixel(const Patches& patches) { return 1 / static_cast<float>(patches.size * patches.size); }

void poolPatch(const Kernels& kernels, const Patches& patches, Pooling pooling, const Matrix& input, Index patch,
               float* __restrict output) {
  const Index channels = input.columns;
  std::fill_n(output, channels, pooling == Pooling::kMean ? 0 : -std::numeric_limits<float>::infinity());
  patches.forPixels(patch, [&](Index /*tap*/, Index row) {
    if (row < 0) return;
    const float* pixel = input.row(row);
    if (pooling == Pooling::kMean) return kernels.combine(shareOfPixel(patches), pixel, 1, output, output, channels);
    // Without a branch, so that it is vectorised.
    for (Index i = 0; i < channels; i++) {
      const float value = pixel[i];
      const float largest = output[i];
      output[i] = (static_cast<int>(value > largest) | static_cast<int>(std::isnan(value))) != 0 ? value : largest;
    }
  });
}

void passToLargest(const Patches& patches, const Matrix& input, Index patch, const float* gradient,
                   const Matrix& inputGradient, Index* largest) {
  std::fill_n(largest, input.columns, -1);
  patches.forPixels(patch, [&](Index /*tap*/, Index row) {
    for (Index i = 0; row >= 0 && i < input.columns; i++) {
      if (largest[i] < 0 || input.row(row)[i] > input.row(largest[i])[i]) largest[i] = row;
    }
  });
  for (Index i = 0; i < input.columns; i++) inputGradient.row(largest[i])[i] += gradient[i];
}

}  // namespace

void gatherPatch(const Patches& patches, const Matrix& input, Index patch, float* output) {
  const Index channels = input.columns;
  // Neighbouring pixels without gaps between them are one copy.
  Index firstTap = 0;
  Index firstRow = 0;
  Index count = 0;
  const auto copyRun = [&] { std::copy_n(input.row(firstRow), count * channels, output + firstTap * channels); };
  patches.forPixels(patch, [&](Index tap, Index row) {
    if (row < 0) {
      std::fill_n(output + tap * channels, channels, 0.0F);
    } else if (input.stride == channels && row == firstRow + count && tap == firstTap + count) {
      count++;
    } else {
      copyRun();
      firstTap = tap;
      firstRow = row;
      count = 1;
    }
  });
  copyRun();
}

void runPatches(Backend& backend, const Patches& patches, Pooling pooling, const Matrix& input, const Matrix& output) {
  backend.pool.forRows(output.rows, patches.size * patches.size * input.columns, [&](Index patch, int /*thread*/) {
    if (pooling == Pooling::kNone) return gatherPatch(patches, input, patch, output.row(patch));
    poolPatch(backend.kernels, patches, pooling, input, patch, output.row(patch));
  });
}

// Patches overlap, so a task is a whole picture.
void patchesGradient(Backend& backend, const Patches& patches, Pooling pooling, const Matrix& input,
                     const Matrix& gradient, const Matrix& inputGradient) {
  const Index channels = input.columns;
  const Index pixels = patches.side * patches.side;
  const Index count = patches.outputRows(pixels);
  const auto largest = backend.threadScratch<Index>(channels);
  backend.pool.forEach(input.rows / pixels, [&](Index picture, int thread) {
    for (Index row = picture * pixels; row < (picture + 1) * pixels; row++)
      std::fill_n(inputGradient.row(row), channels, 0.0F);
    for (Index patch = picture * count; patch < (picture + 1) * count; patch++) {
      if (pooling == Pooling::kLargest) {
        passToLargest(patches, input, patch, gradient.row(patch), inputGradient, largest[thread]);
        continue;
      }
      const bool isMean = pooling == Pooling::kMean;
      patches.forPixels(patch, [&](Index tap, Index row) {
        if (row < 0) return;
        backend.kernels.combine(isMean ? shareOfPixel(patches) : 1, gradient.row(patch) + (isMean ? 0 : tap * channels),
                                1, inputGradient.row(row), inputGradient.row(row), channels);
      });
    }
  });
}

}  // namespace lowbit
