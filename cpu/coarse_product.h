// Large float products at about the precision of FP16, for statistics that are damped by far more than that.
#pragma once

#include "cpu/backend.h"
#include "lib/core/operands.h"

namespace lowbit {

bool gainsByCoarseness(const Backend& backend, Index rows, Index depth, Index columns);

// The right operand's panels of kPanelRows columns are `panelStride` floats apart.
void multiplyCoarsely(Backend& backend, const Product& product, Index panelStride = kPanelRows);

}  // namespace lowbit
