// The parts of attention around its two products.
#pragma once

#include "cpu/kernels/reductions.h"

LOWBIT_BEGIN_ISA

// Dimension i turns with dimension i + pairs.
inline void rotate(float* head, const float* cosines, const float* sines, Index pairs) {
  forVectors(pairs, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    const Floats x = load(head + i, lanes);
    const Floats y = load(head + pairs + i, lanes);
    const Floats cosine = load(cosines + i, lanes);
    const Floats sine = load(sines + i, lanes);
    store(head + i, x * cosine - y * sine, lanes);
    store(head + pairs + i, y * cosine + x * sine, lanes);
  });
}

// Saturates, and keeps NaN. `output` has room for whole vectors.
inline void storeHalves(const float* input, Half* output, Index count) {
  forVectors(count, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    store(output + i, min(splat(kLargestHalf), max(splat(-kLargestHalf), load(input + i, lanes))));
  });
}

// A key keeps its lane whatever the range, so the sums do not depend on the queries that share the tile.
inline void softmaxTile(float* scores, Index first, Index end, Index count, float scale, SoftmaxState& state) {
  if (first >= end) {
    std::memset(scores, 0, count * sizeof(float));
    return;
  }
  const Index from = first / kLanes * kLanes;
  const Index to = roundUp(end, kLanes);
  const auto hide = [&](Index at) LOWBIT_LAMBDA {
    const Ints keys = laneIndices() + static_cast<int>(at);
    store(scores + at,
          ((keys >= static_cast<int>(first)) & (keys < static_cast<int>(end))) ? load(scores + at) : splat(-kInfinity));
  };
  hide(from);
  hide(to - kLanes);
  const float tileLargest = largest(scores + from, to - from);
  const float newLargest = tileLargest > state.largest ? tileLargest : state.largest;
  const float shrink = exp(splat((state.largest - newLargest) * scale))[0];
  state = {newLargest, state.sum * shrink + exponentials(scores + from, newLargest, scale, scores + from, to - from)};
  for (Index i = 0; i < from; i += kLanes) store(scores + i, Floats{});
  for (Index i = to; i < count; i += kLanes) store(scores + i, Floats{});
}

LOWBIT_END_ISA
