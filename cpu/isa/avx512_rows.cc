#include "cpu/isa/avx512_rows.h"

LOWBIT_BEGIN_ISA
LOWBIT_ROW_PRODUCTS(template)
LOWBIT_END_ISA
