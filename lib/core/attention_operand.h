#pragma once

#include <cmath>

#include "lib/core/plan.h"

namespace lowbit {

// A rounded operand is held as its levels times a power of two, which keeps them exact in a float16 cache.
struct AttentionOperand {
  explicit AttentionOperand(const Quantizer& given)
      : quantizer(given),
        unit(given.grid ? std::ldexp(1.0F, 15 - std::ilogb(given.grid.largest)) : 1),
        scale(given.grid ? given.scale / unit : 1) {}

  Quantizer quantizer;
  float unit;
  // From what is held to what it stands for.
  float scale;
};

}  // namespace lowbit
