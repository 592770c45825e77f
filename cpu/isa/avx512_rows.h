// Half of AVX-512's products are compiled apart, in avx512_rows.cc. In one file they would keep a build on one core for
// minutes, and Zig's Clang runs out of memory on them.
#pragma once

#include "cpu/simd/avx512.h"
// The instruction set comes first.
#include "cpu/kernels/row_product.h"

#define LOWBIT_ROW_PRODUCTS(keywords)                              \
  keywords void rowProduct<Widener<2>>(const PackedProduct&);      \
  keywords void rowProduct<Widener<3>>(const PackedProduct&);      \
  keywords void rowProduct<Widener<4>>(const PackedProduct&);      \
  keywords void rowProduct<Widener<5>>(const PackedProduct&);      \
  keywords void rowProduct<Widener<6>>(const PackedProduct&);      \
  keywords void rowProduct<Widener<8>>(const PackedProduct&);      \
  keywords void rowProduct<TrellisCodes<2>>(const PackedProduct&); \
  keywords void rowProduct<TrellisCodes<3>>(const PackedProduct&); \
  keywords void rowProduct<TrellisCodes<4>>(const PackedProduct&); \
  keywords void rowProduct<TrellisCodes<5>>(const PackedProduct&);

namespace lowbit::avx512 {
LOWBIT_ROW_PRODUCTS(extern template)
}  // namespace lowbit::avx512
