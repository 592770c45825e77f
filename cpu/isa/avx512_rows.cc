#include "cpu/isa/avx512_rows.h"

namespace lowbit::avx512 {
LOWBIT_ROW_PRODUCTS(template)
}  // namespace lowbit::avx512
