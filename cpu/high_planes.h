#pragma once

#include "cpu/backend.h"

namespace lowbit {

// Fills the tiles of `planes`. `digits` has a row of bits for each output: for each of `channels`, the magnitude of
// h, and its sign in the top one of `bits`. Throws INVALID_CHECKPOINT for a magnitude of 3.
void listLookups(Backend& backend, const std::uint8_t* digits, int bits, const std::vector<std::int32_t>& channels,
                 HighPlanes& planes);

void runLookup(Backend& backend, const LookupOp& op, const Matrix& input, const Matrix& output);

// weights += the high part
void addHighPart(const HighPlanes& planes, const Matrix& weights);

}  // namespace lowbit
