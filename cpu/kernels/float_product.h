// The FP32 tile behind float layers, Hessians, the solver and attention. Each output is one running sum
// along the depth, so cutting the rows or the depth differently gives the same bits.
#pragma once

#include "cpu/kernels/codes.h"

LOWBIT_BEGIN_ISA

template <int kRows, int kVectors, class Element>
[[gnu::noinline]] void floatTile(const PanelProduct<Element>& product, Index row, Index column) {
  const Index rowStride = product.leftRowStride;
  const Index depthStride = product.leftDepthStride;
  const Index stride = product.output.stride;
  const Index columns = product.output.columns - column;
  const float* left = product.left + row * rowStride;
  const Element* panel = product.panel + column;
  const Element* end = panel + product.depth * kPanelRows;
  const Index upcomingAt = product.upcomingAt == 0 ? kPrefetchBytes : product.upcomingAt;
  float* output = product.output.row(row) + column;

  // A ragged edge goes through a whole tile on the stack, which keeps calls away from the registers.
  const bool ragged = columns < Index{kVectors} * kLanes;
  float edge[kRows][kVectors * kLanes];
  float* tile = ragged ? edge[0] : output;
  const Index tileStride = ragged ? Index{kVectors} * kLanes : stride;
  if (ragged && product.accumulate) {
    std::memset(edge, 0, sizeof(edge));
    for (Index r = 0; r < kRows; r++) std::memcpy(edge[r], output + r * stride, columns * sizeof(float));
  }

  Floats sums[kRows][kVectors];
  unroll<kRows, kVectors>([&](auto r, auto v) LOWBIT_LAMBDA {
    sums[r][v] = product.accumulate ? load(tile + r * tileStride + v * kLanes) : Floats{};
  });
  for (; panel < end; panel += kPanelRows, left += depthStride) {
    Floats right[kVectors];
    unroll<kVectors>([&](auto v) LOWBIT_LAMBDA { right[v] = load(panel + v * kLanes); });
    unroll<kPanelRows * sizeof(Element) / kCacheLine>([&](auto line) LOWBIT_LAMBDA {
      __builtin_prefetch(reinterpret_cast<const char*>(panel) + upcomingAt + line * kCacheLine);
    });
    unroll<kRows>([&](auto r) LOWBIT_LAMBDA {
      const Floats factor = splat(left[r * rowStride]);
      unroll<kVectors>([&](auto v) LOWBIT_LAMBDA { sums[r][v] = multiplyAdd(factor, right[v], sums[r][v]); });
    });
  }
  unroll<kRows, kVectors>([&](auto r, auto v) LOWBIT_LAMBDA { store(tile + r * tileStride + v * kLanes, sums[r][v]); });
  if (ragged) {
    for (Index r = 0; r < kRows; r++) std::memcpy(output + r * stride, edge[r], columns * sizeof(float));
  }
}

constexpr int kFloatTileRows = kRegisters == 32 ? 8 : 6;

template <class Element>
void panelProduct(const PanelProduct<Element>& product) {
  forTiles<kFloatTileRows>(0, product.output.rows, [&](Index row, auto rows) {
    constexpr int kRows = decltype(rows)::value;
    constexpr int kVectors = kRows <= 2 && kPanelVectors >= 4 ? 4 : 2;
    for (Index column = 0; column < product.output.columns; column += Index{kVectors} * kLanes) {
      floatTile<kRows, kVectors>(product, row, column);
    }
  });
}

inline void widenFloats(FloatType type, const std::uint8_t* input, float* output, Index count) {
  for (Index i = 0; i < count; i += kLanes) store(output + i, load(type, input, i));
}

template <int kWidth>
void packColumns(const Matrix& input, float scale, float* packed) {
  // Few enough for their lines to stay in the first-level cache while every piece is cut from them.
  constexpr Index kRowsAtOnce = 16;
  for (Index first = 0; first < input.rows; first += kRowsAtOnce) {
    for (Index column = 0; column < input.columns; column += kWidth) {
      const Index count = input.columns - column;
      for (Index row = first; row < lesser(first + kRowsAtOnce, input.rows); row++) {
        const float* __restrict from = input.row(row) + column;
        float* __restrict to = packed + column * input.rows + row * kWidth;
        if (count >= kWidth) {
          for (Index i = 0; i < kWidth; i++) to[i] = scale * from[i];
        } else {
          for (Index i = 0; i < kWidth; i++) to[i] = i < count ? scale * from[i] : 0;
        }
      }
    }
  }
}

LOWBIT_END_ISA
