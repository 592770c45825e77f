// What the kernels of a linear layer share.
#pragma once

#include "cuda/kernels/layer.cuh"

namespace lowbit::cuda {

// How a product takes its rounded activations.
enum class Encoding : std::uint8_t { kInt4, kInt8, kE4m3, kHalf, kBfloat, kSingle };

constexpr int bitsOf(Encoding encoding) {
  return encoding == Encoding::kInt4 ? 4 : encoding <= Encoding::kE4m3 ? 8 : encoding <= Encoding::kBfloat ? 16 : 32;
}

// What a stage of a product takes of each token: one line of the cache. Rows are padded with zeros to whole stages.
constexpr int kStageBytes = 128;
// Tokens in E4M3 are their levels times this.
constexpr float kE4m3Unit = 0x1p-9F;

struct Tokens {
  Encoding encoding;
  int count;
  int rowBytes;
  std::uint8_t* bytes;
  float* scales;
  // Of the levels, as the product sees them.
  float* totals;

  __device__ std::uint8_t* rowOf(Index token) const { return bytes + token * rowBytes; }
};

struct Target {
  Layer layer;
  Matrix output;
  const float* bias;
  bool accumulate;
};

// From a row's sums to its outputs, by the operations of cpu/kernels/results.h, none of them fused.
class RowWriter {
 public:
  __device__ RowWriter(const Target& target, const Tokens& tokens, int row)
      : target_(target),
        tokens_(tokens),
        row_(row),
        scale_(target.layer.rowScales == nullptr ? 1 : target.layer.rowScales[row]),
        zero_(target.layer.rowZeros == nullptr ? 0 : target.layer.rowZeros[row]),
        bias_(target.bias == nullptr ? 0 : target.bias[row]) {}

  __device__ void write(Index token, float sum) const {
    if (target_.layer.rowZeros != nullptr) sum -= zero_ * tokens_.totals[token];
    const float result = sum * scale_ * tokens_.scales[token] + bias_;
    float& place = rowOf(target_.output, token)[row_];
    place = target_.accumulate ? result + place : result;
  }

 private:
  const Target& target_;
  const Tokens& tokens_;
  int row_;
  float scale_, zero_, bias_;
};

std::vector<Layer> layersOf(Gpu& gpu, std::span<const Weights> all);
Tokens prepareRows(Gpu& gpu, const LinearOp& op, const Prelude& prelude, const Matrix& input, Encoding encoding);

// The most projections that share a launch.
constexpr int kMostTargets = 3;
// The tokens of a block, in the products for few.
constexpr int kFewTokens = 16;

// One for each encoding. The targets have one format.
void multiplyInt4(Gpu& gpu, const Tokens& tokens, std::span<const Target> targets);
void multiplyInt8(Gpu& gpu, const Tokens& tokens, std::span<const Target> targets);
void multiplyFp8(Gpu& gpu, const Tokens& tokens, std::span<const Target> targets);
void multiplyShortFloats(Gpu& gpu, const Tokens& tokens, std::span<const Target> targets);
void multiplySingles(const Tokens& tokens, const Target& target);

}  // namespace lowbit::cuda
