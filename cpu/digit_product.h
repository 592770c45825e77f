// Float activations times narrow integer weights, on the INT8 kernels.
//
// A token becomes three rows of INT8 digits. The first is the token rounded to 8 bits, and each next one is what the
// digits before it left over, rounded again with a scale of its own. Three leave an error of about 2^-24 of the token's
// largest magnitude, as adding it up in floats does, and take fewer instructions than turning each code into a float.
#pragma once

#include "cpu/kernels.h"

namespace lowbit {

constexpr Index kDigits = 3;

bool multipliesDigits(const LinearOp& op);

// Fills the kDigits rows of `token`. `scratch` has room for 2 * width floats.
void prepareDigits(const Kernels& kernels, const float* input, Index width, const PreparedRows& rows, Index token,
                   float* scratch);

constexpr Index digitScratchBytes(Index tokens, Index outputs) {
  return (kDigits * tokens * kStripRows + outputs) * Index{sizeof(float)};
}

// The product's tokens count whole tokens, and its input holds their digits.
void multiplyDigits(const Kernels& kernels, const PackedProduct& product);

}  // namespace lowbit
