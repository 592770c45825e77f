// A token takes the state from S0 to S:
//
//   P = decay S0      d = strength (v - P' k)      S = P + k d'      output = S' q
//
// With G as the gradient of S, which gains q g' from the output's gradient g, and m = -strength G' k:
//
//   dq = S g      dk = G d + P m      dv = -m      dP = G + k m'      d log(decay) = <dP, P>      dS0 = decay dP
//
// The way back needs every state. Only one in kSavedEvery is kept, and those between are computed again.
#include <algorithm>
#include <cmath>

#include "cpu/gradients.h"

namespace lowbit {
namespace {

constexpr Index kSavedEvery = 24;

// One value head of one window. It adds to the gradients of its queries and keys.
class DeltaHead {
 public:
  static Index scratchFloats(const DeltaOp& op, Index length) {
    return (ceilDiv(length, kSavedEvery) + kSavedEvery + 2) * op.keySize * op.valueSize + 3 * op.valueSize;
  }

  DeltaHead(const Kernels& kernels, const DeltaGradient& problem, Index keyHead, Index head, float* scratch)
      : kernels_(kernels),
        problem_(problem),
        keySize_(problem.op.keySize),
        size_(problem.op.valueSize),
        keyColumn_(keyHead * keySize_),
        head_(head),
        surprise_(scratch),
        change_(surprise_ + size_),
        pull_(change_ + size_),
        states_(pull_ + size_) {}

  void run(Index firstRow, Index length) const {
    const Index floats = keySize_ * size_;
    const Index spans = ceilDiv(length, kSavedEvery);
    float* slopes = states_;
    float* recent = slopes + floats;
    float* saved = recent + (kSavedEvery + 1) * floats;
    const auto replay = [&](Index span) {
      const Index count = lesser(kSavedEvery, length - span * kSavedEvery);
      std::copy_n(saved + span * floats, floats, recent);
      for (Index token = 0; token < count; token++)
        advance(firstRow + span * kSavedEvery + token, recent + token * floats, recent + (token + 1) * floats);
      return count;
    };
    std::fill_n(saved, floats, 0.0F);
    for (Index span = 1; span < spans; span++)
      std::copy_n(recent + replay(span - 1) * floats, floats, saved + span * floats);
    std::fill_n(slopes, floats, 0.0F);
    for (Index span = spans - 1; span >= 0; span--) {
      for (Index token = replay(span) - 1; token >= 0; token--)
        retreat(firstRow + span * kSavedEvery + token, recent + token * floats, recent + (token + 1) * floats, slopes);
    }
  }

 private:
  float logDecay(Index row) const { return logDecayOf(problem_.op, head_, problem_.operands.steps.row(row)[head_]); }

  // Fills surprise_ with v - P' k, and change_ with d.
  void findChange(Index row, float decay, const float* before) const {
    const float* key = problem_.operands.keys.row(row) + keyColumn_;
    std::copy_n(problem_.operands.values.row(row) + head_ * size_, size_, surprise_);
    for (Index i = 0; i < keySize_; i++)
      kernels_.combine(-decay * key[i], before + i * size_, 1, surprise_, surprise_, size_);
    kernels_.combine(problem_.operands.strengths.row(row)[head_], surprise_, 0, nullptr, change_, size_);
  }

  void advance(Index row, const float* before, float* after) const {
    const float decay = decayOf(logDecay(row));
    const float* key = problem_.operands.keys.row(row) + keyColumn_;
    findChange(row, decay, before);
    for (Index i = 0; i < keySize_; i++)
      kernels_.combine(decay, before + i * size_, key[i], change_, after + i * size_, size_);
  }

  void retreat(Index row, const float* before, const float* after, float* slopes) const {
    const auto& [op, operands, gradients, ofLogRates, lengths] = problem_;
    const float decay = decayOf(logDecay(row));
    const float strength = operands.strengths.row(row)[head_];
    const float* query = operands.queries.row(row) + keyColumn_;
    const float* key = operands.keys.row(row) + keyColumn_;
    const float* given = gradients.output.row(row) + head_ * size_;
    float* ofValue = gradients.values.row(row) + head_ * size_;
    findChange(row, decay, before);
    std::fill_n(pull_, size_, 0.0F);
    for (Index i = 0; i < keySize_; i++) {
      float* slope = slopes + i * size_;
      kernels_.combine(query[i], given, 1, slope, slope, size_);
      kernels_.combine(key[i], slope, 1, pull_, pull_, size_);
      gradients.queries.row(row)[keyColumn_ + i] += kernels_.dot(after + i * size_, given, size_);
    }
    gradients.strengths.row(row)[head_] = kernels_.dot(pull_, surprise_, size_);
    kernels_.combine(strength, pull_, 0, nullptr, ofValue, size_);
    float ofLogDecay = 0;
    for (Index i = 0; i < keySize_; i++) {
      float* slope = slopes + i * size_;
      gradients.keys.row(row)[keyColumn_ + i] +=
          kernels_.dot(slope, change_, size_) - decay * kernels_.dot(before + i * size_, ofValue, size_);
      kernels_.combine(decay, slope, -decay * key[i], ofValue, slope, size_);
      ofLogDecay += kernels_.dot(slope, before + i * size_, size_);
    }
    const float step = operands.steps.row(row)[head_] + op.stepBiases[head_];
    ofLogRates.row(row)[head_] = ofLogDecay * logDecay(row);
    gradients.steps.row(row)[head_] = -ofLogDecay * std::exp(op.logRates[head_]) / (1 + std::exp(-step));
  }

  const Kernels& kernels_;
  const DeltaGradient& problem_;
  Index keySize_;
  Index size_;
  Index keyColumn_;
  Index head_;
  float* surprise_;
  float* change_;
  // G' k
  float* pull_;
  float* states_;
};

}  // namespace

void deltaGradient(Backend& backend, const DeltaGradient& problem) {
  const auto& [op, operands, gradients, ofLogRates, lengths] = problem;
  const Index keyHeads = operands.keys.columns / op.keySize;
  const Index sharing = operands.steps.columns / keyHeads;
  std::vector<Index> firstRows{0};
  for (const Index length : lengths) firstRows.push_back(firstRows.back() + length);
  for (const Matrix& sums : {gradients.queries, gradients.keys}) {
    for (Index row = 0; row < sums.rows; row++) std::fill_n(sums.row(row), sums.columns, 0.0F);
  }
  const auto scratch = backend.threadScratch<float>(DeltaHead::scratchFloats(op, std::ranges::max(lengths)));
  backend.pool.forEach(std::ssize(lengths) * keyHeads, [&](Index task, int thread) {
    const Index keyHead = task % keyHeads;
    for (Index head = keyHead * sharing; head < (keyHead + 1) * sharing; head++)
      DeltaHead(backend.kernels, problem, keyHead, head, scratch[thread])
          .run(firstRows[task / keyHeads], problem.lengths[task / keyHeads]);
  });
}

}  // namespace lowbit
