#pragma once

#include "cpu/backend.h"

namespace lowbit {

// The pixels of one patch, side by side.
void gatherPatch(const Patches& patches, const Matrix& input, Index patch, float* output);

void runPatches(Backend& backend, const Patches& patches, Pooling pooling, const Matrix& input, const Matrix& output);

// Overwrites `inputGradient`. Of equal largest values, the first takes the gradient.
void patchesGradient(Backend& backend, const Patches& patches, Pooling pooling, const Matrix& input,
                     const Matrix& gradient, const Matrix& inputGradient);

}  // namespace lowbit
