// The host reads the routers' choices, and then launches each chosen expert on its own rows. That costs a wait for
// each mixture, and lets every expert have any format.
#pragma once

#include <functional>

#include "cuda/buffers.h"

namespace lowbit::cuda {

class Mixer {
 public:
  // `run` replaces rows by an expert's outputs for them.
  void mix(const Matrix& input, const Matrix& weights, const Matrix& output,
           const std::function<void(Index expert, const Matrix& rows)>& run);

 private:
  PinnedBuffer weights_;
  Buffer lists_;
  Buffer rows_;
};

}  // namespace lowbit::cuda
