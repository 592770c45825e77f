// Gradients of the plan's operations. Those of products are products (cpu/linear_algebra.h).
// Every sum has one order, whatever the threads.
#pragma once

#include "cpu/attention.h"
#include "cpu/recurrent.h"

namespace lowbit {

// `inputGradient` is overwritten, and the weight's is added to. That one may be absent.
struct NormGradient {
  NormOp op;
  Matrix input;
  Matrix gradient;
  Matrix inputGradient;
  float* weightGradient = nullptr;
};

void normGradient(Backend& backend, const NormGradient& problem);

// sums[c % size] += x[r][c] * y[r][c], for all rows and columns. Without y, x alone.
void addColumnSums(Backend& backend, const Matrix& x, const Matrix& y, float* sums, Index size);

// table[rows[r]] += gradient[r]
void addToRows(Backend& backend, const Matrix& gradient, const std::vector<std::int32_t>& rows, const Matrix& table);

// Causal attention on whole windows, one after another. The keys are as the forward pass left them, turned to their
// positions. The `output` of `gradients` is given, and its other three are overwritten.
struct AttentionGradient {
  AttentionOp op;
  AttentionOperands operands;
  AttentionOperands gradients;
  std::vector<std::int32_t> lengths;
  // If there are sinks: each token's share of their gradient.
  Matrix ofSinks;
};

void attentionGradient(Backend& backend, const AttentionGradient& problem);

// The same for the delta rule. `ofLogRates` gets each token's share.
struct DeltaGradient {
  DeltaOp op;
  DeltaOperands operands;
  DeltaOperands gradients;
  Matrix ofLogRates;
  std::vector<std::int32_t> lengths;
};

void deltaGradient(Backend& backend, const DeltaGradient& problem);

// Replaces a row of logits by `scale` times the gradient of its loss, and returns the loss: the KL divergence from
// `reference` if there is one, and otherwise minus the target's log-probability. `scratch` holds 2 * `count` floats.
double lossGradient(const Kernels& kernels, float* logits, const float* reference, Index count, Index target,
                    float scale, float* scratch);

}  // namespace lowbit
