// A product of floats that are rounded to 16-bit integers, which a processor multiplies in pairs.
//
// Each line is scaled to the length kCoarseNorm. By Cauchy and Schwarz no sum then leaves 32 bits, and a value's error
// is about 2e-4 of its line's root mean square, as in FP16.
#pragma once

#include "cpu/kernels/float_product.h"

LOWBIT_BEGIN_ISA

constexpr float kCoarseNorm = 32000;

// The addend stands in for squares that vanish.
LOWBIT_INLINE float coarseScale(float squares) { return __builtin_sqrtf(squares + 1e-30F) / kCoarseNorm; }

// The low bits of a float near 1.5 * 2^23 are a whole number in two's complement.
LOWBIT_INLINE Words roundedShorts(Floats values, Floats factors) {
  return bitCast<Words>(multiplyAdd(values, factors, splat(0x1.8p23F))) & 0xffffU;
}

template <int kWidth>
void packCoarseColumns(const Matrix& input, CoarseLines packed) {
  const Index pairs = ceilDiv(input.rows, 2);
  Floats factors[kCoarseLines / kLanes] = {};
  for (Index row = 0; row < input.rows; row++) {
    forVectors(input.columns, [&](Index first, Index lanes) LOWBIT_LAMBDA {
      const Floats values = load(input.row(row) + first, lanes);
      factors[first / kLanes] = multiplyAdd(values, values, factors[first / kLanes]);
    });
  }
  for (Index line = 0; line < roundUp(input.columns, kWidth); line++) {
    packed.scales[line] = coarseScale(factors[line / kLanes][line % kLanes]);
    factors[line / kLanes][line % kLanes] = 1 / packed.scales[line];
  }
  std::uint32_t words[kCoarseLines] = {};
  for (Index pair = 0; pair < pairs; pair++) {
    forVectors(input.columns, [&](Index first, Index lanes) LOWBIT_LAMBDA {
      const Floats even = load(input.row(2 * pair) + first, lanes);
      const Floats odd = 2 * pair + 1 < input.rows ? load(input.row(2 * pair + 1) + first, lanes) : Floats{};
      const Floats own = factors[first / kLanes];
      storeAs(words + first, roundedShorts(even, own) | roundedShorts(odd, own) << 16);
    });
    for (Index line = 0; line < input.columns; line += kWidth)
      std::memcpy(packed.pairs + line * pairs + pair * kWidth, words + line, sizeof(*words) * kWidth);
  }
}

inline void packCoarseRows(const Matrix& input, CoarseLines packed) {
  using HalfPairs = std::uint16_t __attribute__((vector_size(kVectorBytes / 2)));
  const Index pairs = ceilDiv(input.columns, 2);
  std::uint16_t shorts[kPackedDepth];
  for (Index line = 0; line < roundUp(input.rows, kFloatTileRows); line++) {
    const float* values = input.row(lesser(line, input.rows - 1));
    Floats squares{};
    forVectors(input.columns, [&](Index first, Index lanes) LOWBIT_LAMBDA {
      const Floats own = load(values + first, lanes);
      squares = multiplyAdd(own, own, squares);
    });
    packed.scales[line] = coarseScale(sumOf(squares));
    const Floats factors = splat(1 / packed.scales[line]);
    forVectors(input.columns, [&](Index first, Index lanes) LOWBIT_LAMBDA {
      storeAs(shorts + first, __builtin_convertvector(roundedShorts(load(values + first, lanes), factors), HalfPairs));
    });
    std::uint32_t* to = packed.pairs + line / kFloatTileRows * kFloatTileRows * pairs + line % kFloatTileRows;
    for (Index pair = 0; pair < pairs; pair++) to[pair * kFloatTileRows] = loadAs<std::uint32_t>(shorts + 2 * pair);
  }
}

inline void coarseTile(CoarseLines left, CoarseLines right, Index pairs, float scale, const Matrix& output,
                       bool accumulate) {
  Ints sums[kFloatTileRows][2] = {};
  const std::uint32_t* factors = left.pairs;
  const std::uint32_t* panel = right.pairs;
  for (Index pair = 0; pair < pairs; pair++, factors += kFloatTileRows, panel += Index{2} * kLanes) {
    const Words columns[] = {loadAs<Words>(panel), loadAs<Words>(panel + kLanes)};
    unroll<kFloatTileRows>([&](auto r) LOWBIT_LAMBDA {
      const Words factor = splatWord(factors[r]);
      unroll<2>([&](auto v) LOWBIT_LAMBDA { sums[r][v] = dotShorts(sums[r][v], columns[v], factor); });
    });
  }
  Floats products[kFloatTileRows][2];
  unroll<kFloatTileRows, 2>([&](auto r, auto v) LOWBIT_LAMBDA { products[r][v] = toFloats(sums[r][v]); });
  forVectors(output.columns, [&](Index first, Index lanes) LOWBIT_LAMBDA {
    const Floats scales = load(right.scales + first) * scale;
    for (Index r = 0; r < output.rows; r++) {
      float* to = output.row(r) + first;
      const Floats before = accumulate ? load(to, lanes) : Floats{};
      store(to, multiplyAdd(products[r][first / kLanes] * scales, splat(left.scales[r]), before), lanes);
    }
  });
}

constexpr CoarseKernels kCoarseKernels{packCoarseColumns<kFloatTileRows>, packCoarseColumns<2 * kLanes>, packCoarseRows,
                                       coarseTile};

LOWBIT_END_ISA
