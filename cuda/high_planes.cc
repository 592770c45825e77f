#include "cuda/high_planes.h"

#include <algorithm>

#include "cuda/kernels.h"

namespace lowbit::cuda {
namespace {

// What `later` is given from now on waits for all that `earlier` has been given.
void order(cudaStream_t earlier, const Event& event, cudaStream_t later) {
  check(cudaEventRecord(event.get(), earlier), "recording an event");
  check(cudaStreamWaitEvent(later, event.get(), 0), "waiting for an event");
}

void copyOn(void* to, const void* from, Index bytes, cudaStream_t stream) {
  check(cudaMemcpyAsync(to, from, bytes, cudaMemcpyDefault, stream), "copying");
}

}  // namespace

void HybridLookup::start(Gpu& gpu, const HighPlanes& planes, const Transform& transform, const Matrix& input) {
  channels_.clear();
  for (const LookupTile& tile : planes.tiles)
    channels_.insert(channels_.end(), tile.channels.begin(), tile.channels.end());
  if (channels_.empty()) return;
  Matrix source = input;
  if (transform.scales != nullptr) {
    source = gpu.staged.matrix(input.rows, input.columns);
    transformRows(gpu, {input, source, transform});
  }
  const Index count = std::ssize(channels_);
  const Matrix gathered{deviceInputs_.reserve<float>(input.rows * count), input.rows, count, count};
  gather(source, nullptr, deviceChannels_.upload<std::int32_t>(channels_), gathered);
  order(inTurn(), gathered_, transfers_.get());
  copyOn(inputs_.reserve<float>(input.rows * count), gathered.data, 4 * input.rows * count, transfers_.get());
  check(cudaEventRecord(received_.get(), transfers_.get()), "recording an event");
}

void HybridLookup::finish(const Host& host, const HighPlanes& planes, const Matrix& output) {
  if (channels_.empty()) return;
  // The dense product must be under way before the CPU waits.
  inTurn();
  // This also ends the last layer's use of `sums_`, which went through the same stream.
  check(cudaEventSynchronize(received_.get()), "fetching activations");
  const Index floats = output.rows * output.columns;
  const Matrix input{spread_.reserve<float>(output.rows * planes.columns), output.rows, planes.columns, planes.columns};
  const Matrix sums{sums_.reserve<float>(floats), output.rows, output.columns, output.columns};
  host.pool.forRows(output.rows, output.columns, [&](Index row, int /*thread*/) {
    const float* from = reinterpret_cast<const float*>(inputs_.data()) + row * std::ssize(channels_);
    for (const Index channel : channels_) input.row(row)[channel] = *from++;
    std::fill_n(sums.row(row), sums.columns, 0.0F);
  });
  host.addLookups(planes, input, sums);

  const Matrix returned{deviceSums_.reserve<float>(floats), output.rows, output.columns, output.columns};
  copyOn(returned.data, sums.data, 4 * floats, transfers_.get());
  order(transfers_.get(), returned_, inTurn());
  combine(1, returned, 1, output, output);
}

}  // namespace lowbit::cuda
