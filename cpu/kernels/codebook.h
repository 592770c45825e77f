// The nearest centroid of a codebook: for its fitting, and with error feedback for the final codes.
#pragma once

#include "cpu/kernels/reductions.h"

LOWBIT_BEGIN_ISA

template <class Body>
LOWBIT_INLINE void withDimensions(int dimensions, Body body) {
  unroll<3>([&](auto power) LOWBIT_LAMBDA {
    if (dimensions == 1 << power) body(Constant<1 << decltype(power)::value>{});
  });
}

// GPTVQ's equation 4, one point to a lane.
template <int kDimensions>
void labelPoints(const WeightedPoints& points, const float* codebook, int centroids, std::int32_t* labels,
                 float* distances) {
  // Each running minimum is a chain of dependent operations.
  constexpr int kVectors = kDimensions == 4 ? 2 : kRegisters / 8;
  for (Index first = 0; first < points.stride; first += Index{kVectors} * kLanes) {
    Floats coordinates[kVectors][kDimensions];
    Floats weights[kVectors][kDimensions];
    unroll<kVectors, kDimensions>([&](auto v, auto j) LOWBIT_LAMBDA {
      coordinates[v][j] = load(points.coordinates + j * points.stride + first + v * kLanes);
      weights[v][j] = load(points.weights + j * points.stride + first + v * kLanes);
    });
    Floats least[kVectors];
    Ints nearest[kVectors] = {};
    unroll<kVectors>([&](auto v) LOWBIT_LAMBDA { least[v] = splat(kInfinity); });
    for (int centroid = 0; centroid < centroids; centroid++) {
      unroll<kVectors>([&](auto v) LOWBIT_LAMBDA {
        Floats distance{};
        unroll<kDimensions>([&](auto j) LOWBIT_LAMBDA {
          const Floats gap = coordinates[v][j] - codebook[centroid * kDimensions + j];
          distance = multiplyAdd(gap * weights[v][j], gap, distance);
        });
        nearest[v] = distance < least[v] ? centroid + Ints{} : nearest[v];
        least[v] = min(distance, least[v]);
      });
    }
    unroll<kVectors>([&](auto v) LOWBIT_LAMBDA {
      storeAs(labels + first + v * kLanes, nearest[v]);
      store(distances + first + v * kLanes, least[v]);
    });
  }
}

inline void labelPoints(const WeightedPoints& points, const float* codebook, int centroids, std::int32_t* labels,
                        float* distances) {
  withDimensions(points.dimensions, [&](auto dimensions) {
    labelPoints<decltype(dimensions)::value>(points, codebook, centroids, labels, distances);
  });
}

// Each vector in turn takes the centroid with the least |factor * errors| over its own rows. One output to a lane.
template <int kDimensions>
void roundVectors(const CodebookSpan& span, Index column, Index lanes) {
  const Codebooks& of = span.of;
  Floats codebook[kMostCentroids * kDimensions];
  for (int lane = 0; lane < kLanes; lane++) {
    const float* own = of.codebooks.row((column + lesser(lane, lanes - 1)) / of.codebookRows);
    for (int i = 0; i < of.centroids * kDimensions; i++) codebook[i][lane] = own[i];
  }
  const auto factorAt = [&](Index row, Index j) {
    return span.factor ? span.factor.row(row)[j] : row == j ? 1.0F : 0.0F;
  };

  Floats errors[kLongestSpan];
  for (Index first = 0, end = 0; first < span.targets.rows; first = end) {
    const Index vector = vectorOf(span.channels[first], kDimensions);
    end = first + 1;
    while (end < lesser(first + kDimensions, span.targets.rows) && vectorOf(span.channels[end], kDimensions) == vector)
      end++;

    // residual[i] = base[i] - slopes[i] . centroid. A vector at a ragged edge leaves some of them zero.
    Floats scales[kDimensions];
    Floats base[kDimensions] = {};
    Floats slopes[kDimensions][kDimensions] = {};
    for (Index k = first; k < end; k++) {
      scales[k - first] = load(of.scales.row(span.channels[k] / of.groupSize) + column, lanes);
      errors[k] = load(span.targets.row(k) + column, lanes);
      Floats sum{};
      for (Index j = span.factor ? 0 : k; j <= k; j++) sum = multiplyAdd(splat(factorAt(k, j)), errors[j], sum);
      // In units of the first scale, so that no square leaves the range of a float.
      base[k - first] = sum / scales[0];
      for (Index j = first; j <= k; j++) {
        slopes[k - first][componentOf(span.channels[j], kDimensions)] =
            factorAt(k, j) * (scales[j - first] / scales[0]);
      }
    }

    Floats least = splat(kInfinity);
    Ints nearest{};
    for (int centroid = 0; centroid < of.centroids; centroid++) {
      Floats loss{};
      unroll<kDimensions>([&](auto i) LOWBIT_LAMBDA {
        Floats residual = -base[i];
        unroll<kDimensions>([&](auto j) LOWBIT_LAMBDA {
          residual = multiplyAdd(slopes[i][j], codebook[centroid * kDimensions + j], residual);
        });
        loss = multiplyAdd(residual, residual, loss);
      });
      nearest = loss < least ? centroid + Ints{} : nearest;
      least = min(loss, least);
    }

    store(of.codes.row(vector) + column, toFloats(nearest), lanes);
    for (Index k = first; k < end; k++) {
      const Floats* components = codebook + componentOf(span.channels[k], kDimensions);
      Floats levels{};
      for (int lane = 0; lane < kLanes; lane++) levels[lane] = components[Index{nearest[lane]} * kDimensions][lane];
      errors[k] -= levels * scales[k - first];
      store(span.rounded.row(k) + column, levels * scales[k - first], lanes);
    }
  }
}

inline void roundToCodebooks(const CodebookSpan& span, Index first, Index end) {
  withDimensions(span.of.dimensions, [&](auto dimensions) {
    for (Index column = first; column < end; column += kLanes)
      roundVectors<decltype(dimensions)::value>(span, column, lesser(kLanes, end - column));
  });
}

LOWBIT_END_ISA
