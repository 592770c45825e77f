#pragma once

#include "cpu/backend.h"

namespace lowbit {

// Fills in the span's `branches` itself.
void roundToTrellis(Backend& backend, TrellisSpan span);

}  // namespace lowbit
