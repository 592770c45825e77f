// ZipperQuant's hybrid. While the device multiplies by a layer's dense part, the CPU looks its high part up.
//
//   the shared stream      gather channels | dense product ....................| add
//   the stream here                        | to the host |        | to the device
//   the CPU                                              | lookups |
#pragma once

#include "cuda/buffers.h"
#include "lib/core/host.h"
#include "lib/core/memory.h"
#include "lib/core/transform.h"

namespace lowbit::cuda {

class HybridLookup {
 public:
  // Sends the channels that have a high part on their way. `input` and `transform` are the device's.
  void start(Gpu& gpu, const HighPlanes& planes, const Transform& transform, const Matrix& input);
  // Adds the high part's product to `output`, which is the device's.
  void finish(const Host& host, const HighPlanes& planes, const Matrix& output);

 private:
  Stream transfers_ = newStream();
  Event gathered_ = newEvent();
  Event received_ = newEvent();
  Event returned_ = newEvent();
  std::vector<std::int32_t> channels_;
  Buffer deviceChannels_;
  Buffer deviceInputs_;
  Buffer deviceSums_;
  PinnedBuffer inputs_;
  PinnedBuffer sums_;
  // The inputs, back in their own columns.
  Memory spread_;
};

}  // namespace lowbit::cuda
