#include "cpu/gradients.h"

#include <cmath>
#include <numeric>

namespace lowbit {
namespace {

constexpr Index kColumnGrain = 64;

float meanOf(const float* values, Index count) {
  return std::reduce(values, values + count, 0.0F) / static_cast<float>(count);
}

// Leaves the softmax's numerators in `powers`, and returns their sum and the logarithm of its denominator.
std::pair<float, double> exponentiate(const Kernels& kernels, const float* logits, float* powers, Index count) {
  const float largest = kernels.largest(logits, count);
  const float sum = kernels.exponentials(logits, largest, 1, powers, count);
  return {sum, largest + std::log(double{sum})};
}

}  // namespace

// With the normalised input n and g = gradient * weight, the input's is (g - mean(g) - n * mean(g * n)) / deviation.
// An RMS norm has no mean(g).
void normGradient(Backend& backend, const NormGradient& problem) {
  const Kernels& kernels = backend.kernels;
  const Matrix& input = problem.input;
  const NormOp& op = problem.op;
  const Index size = op.size;
  const auto count = static_cast<float>(size);
  const Matrix normalized{backend.operands.reserve<float>(input.rows * input.columns), input.rows, input.columns,
                          input.columns};
  backend.pool.forRows(input.rows, input.columns, [&](Index row, int /*thread*/) {
    for (Index first = 0; first < input.columns; first += size) {
      const float* x = input.row(row) + first;
      const float* given = problem.gradient.row(row) + first;
      float* n = normalized.row(row) + first;
      float* g = problem.inputGradient.row(row) + first;
      const float mean = op.centered ? meanOf(x, size) : 0;
      for (Index i = 0; i < size; i++) n[i] = x[i] - mean;
      const float reciprocal = 1 / std::sqrt(kernels.dot(n, n, size) / count + op.epsilon);
      kernels.combine(reciprocal, n, 0, nullptr, n, size);
      for (Index i = 0; i < size; i++) g[i] = op.weight == nullptr ? given[i] : given[i] * op.weight[i];
      const float along = kernels.dot(g, n, size) / count;
      const float shift = op.centered ? meanOf(g, size) : 0;
      for (Index i = 0; i < size; i++) g[i] = (g[i] - shift - n[i] * along) * reciprocal;
    }
  });
  if (problem.weightGradient != nullptr)
    addColumnSums(backend, problem.gradient, normalized, problem.weightGradient, size);
}

void addColumnSums(Backend& backend, const Matrix& x, const Matrix& y, float* sums, Index size) {
  backend.pool.forRanges(size, kColumnGrain, [&](Index first, Index end, int /*thread*/) {
    float own[kColumnGrain] = {};
    for (Index row = 0; row < x.rows; row++) {
      for (Index run = first; run < x.columns; run += size) {
        const float* left = x.row(row) + run;
        if (y) {
          for (Index i = 0; i < end - first; i++) own[i] += left[i] * y.row(row)[run + i];
        } else {
          for (Index i = 0; i < end - first; i++) own[i] += left[i];
        }
      }
    }
    for (Index i = first; i < end; i++) sums[i] += own[i - first];
  });
}

void addToRows(Backend& backend, const Matrix& gradient, const std::vector<std::int32_t>& rows, const Matrix& table) {
  backend.pool.forRanges(table.columns, 4 * kColumnGrain, [&](Index first, Index end, int /*thread*/) {
    for (Index row = 0; row < gradient.rows; row++) {
      float* to = table.row(rows[row]) + first;
      backend.kernels.combine(1, to, 1, gradient.row(row) + first, to, end - first);
    }
  });
}

// Either gradient is the model's probabilities minus the wanted ones.
double lossGradient(const Kernels& kernels, float* logits, const float* reference, Index count, Index target,
                    float scale, float* scratch) {
  if (reference == nullptr) {
    const float ofTarget = logits[target];
    const auto [sum, normalizer] = exponentiate(kernels, logits, logits, count);
    kernels.combine(scale / sum, logits, 0, nullptr, logits, count);
    logits[target] -= scale;
    return normalizer - ofTarget;
  }
  float* differences = scratch + count;
  kernels.combine(1, reference, -1, logits, differences, count);
  const auto [wantedSum, wantedNormalizer] = exponentiate(kernels, reference, scratch, count);
  const auto [sum, normalizer] = exponentiate(kernels, logits, logits, count);
  kernels.combine(scale / sum, logits, -scale / wantedSum, scratch, logits, count);
  return kernels.dot(scratch, differences, count) / wantedSum - wantedNormalizer + normalizer;
}

}  // namespace lowbit
