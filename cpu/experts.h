// A mixture of experts: who gets which token, and the sum of their answers.
#pragma once

#include <functional>

#include "cpu/backend.h"

namespace lowbit {

void runRouter(Backend& backend, const RouteOp& op, const Matrix& logits, const Matrix& weights);

// Replaces the rows by an expert's output for them, on the threads of the back end that it is given.
using ExpertRunner = std::function<void(Backend&, Index expert, Matrix rows)>;

void runExperts(Backend& backend, const Matrix& input, const Matrix& weights, const Matrix& output,
                const ExpertRunner& run);

}  // namespace lowbit
