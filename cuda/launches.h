// A thread's launches are held back until it needs the stream for something else. A run of them that repeats, as the
// passes of a decoder do, then goes to the device as one graph. Nothing has to say when a graph is stale: each run is
// compared with what the graph holds.
#pragma once

#include <vector>

#include "cuda/runtime.h"

namespace lowbit::cuda {

struct Launch {
  const void* kernel = nullptr;
  unsigned blocks = 0;
  unsigned threads = 0;
  unsigned sharedBytes = 0;
  // One after another, with zeros for their padding.
  std::vector<std::uint8_t> arguments;
  std::vector<std::size_t> offsets;

  bool operator==(const Launch&) const = default;
};

void queueLaunch(Launch launch);
// For a job that has failed.
void dropLaunches();
// The shared stream, once this thread's launches are on it.
cudaStream_t inTurn();

void waitForDevice();
// In either direction. Memory that is not pinned may be changed, or read, as soon as this returns.
void copyInTurn(void* to, const void* from, Index bytes);

}  // namespace lowbit::cuda
