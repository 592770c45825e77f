#include "cuda/mirrors.h"

#include <algorithm>
#include <map>

#include "lib/core/failure.h"

namespace lowbit::cuda {
namespace {

struct Range {
  Index first = 0;
  Index end = 0;

  Index size() const { return end - first; }
  Range joined(Range other) const {
    return size() == 0 ? other : Range{lesser(first, other.first), greater(end, other.end)};
  }
};

// It tracks one range that the device has, and within it one that the device has changed. A model's layers lie apart
// from those, each in a buffer of its own, so that the device needs no room for the ones that stay on the CPU.
class DeviceCopy final : public Mirror {
 public:
  explicit DeviceCopy(const Allocation& allocation) : host_(allocation.memory), isSparse_(allocation.isSparse) {}

  std::uint8_t* use(Range wanted, Use use) {
    if (const auto after = layers_.lower_bound(wanted.end); after != layers_.begin()) {
      const auto& [first, layer] = *std::prev(after);
      const Index end = first + layer.buffer.size();
      if (use == Use::kRead && first <= wanted.first && wanted.end <= end)
        return layer.buffer.data() + (wanted.first - first);
      if (wanted.first < end) yield(HostUse::kWrite);
    }
    makeRoom(wanted.end);
    if (use != Use::kOwn) {
      const Range kept = present_.size() > 0 ? present_ : Range{wanted.end, wanted.end};
      const Range all = present_.joined(wanted);
      for (const Range missing : {Range{all.first, kept.first}, Range{kept.end, all.end}})
        copyInTurn(buffer_.data() + missing.first, host_.data() + missing.first, missing.size());
      present_ = all;
    }
    if (use == Use::kWrite) changed_ = changed_.joined(wanted);
    return buffer_.data() + wanted.first;
  }

  void settle(Range range, bool leavesHost) {
    // Such an allocation is no model's.
    if (buffer_.size() > 0) return void(use(range, Use::kRead));
    if (layers_.contains(range.first)) return;
    const ByteSpan bytes{host_.data() + range.first, range.size()};
    Buffer buffer;
    buffer.upload<std::uint8_t>({bytes.data, bytes.data + bytes.size});
    layers_[range.first] = {std::move(buffer), leavesHost};
    if (leavesHost) discardPages(bytes);
  }

  bool isAhead() const override { return changed_.size() > 0; }

  void yield(HostUse use) override {
    if (isAhead()) fetch(changed_.first, buffer_.data() + changed_.first, changed_.size());
    changed_ = {};
    for (auto& [first, layer] : layers_) {
      if (layer.hasLeftHost) fetch(first, layer.buffer.data(), layer.buffer.size());
      layer.hasLeftHost = false;
    }
    if (use == HostUse::kRead) return;
    present_ = {};
    if (!layers_.empty()) inTurn();
    layers_.clear();
    // The host touches a KV cache only to give its memory back.
    if (isSparse_) buffer_ = {};
  }

 private:
  struct Layer {
    Buffer buffer;
    bool hasLeftHost = false;
  };

  void fetch(Index first, const std::uint8_t* from, Index size) const {
    copyInTurn(host_.data() + first, from, size);
    waitForDevice();
  }

  // A device has no sparse memory, so the copy of a sparse allocation grows with what is used of it.
  void makeRoom(Index end) {
    if (end <= buffer_.size()) return;
    Buffer larger;
    larger.reserve<std::uint8_t>(isSparse_ ? lesser(host_.size(), end + end / 2) : host_.size());
    copyInTurn(larger.data(), buffer_.data(), buffer_.size());
    buffer_ = std::move(larger);
  }

  const Memory& host_;
  bool isSparse_;
  Buffer buffer_;
  Range present_;
  Range changed_;
  // By their offsets.
  std::map<Index, Layer> layers_;
};

const std::uint8_t* addressOf(const Allocation* allocation) { return allocation->memory.data(); }

std::pair<DeviceCopy&, Range> locate(const Allocations& allocations, const void* host, Index size) {
  const auto* bytes = static_cast<const std::uint8_t*>(host);
  const auto after = std::ranges::upper_bound(allocations, bytes, {}, addressOf);
  require(after != allocations.begin() && bytes + size <= addressOf(after[-1]) + after[-1]->memory.size(),
          "operands inside the job's memory");
  Allocation& allocation = *after[-1];
  if (!allocation.mirror) allocation.mirror = std::make_unique<DeviceCopy>(allocation);
  const Index first = bytes - addressOf(&allocation);
  return {static_cast<DeviceCopy&>(*allocation.mirror), {first, first + size}};
}

}  // namespace

Mirrors::Mirrors(Allocations allocations) : allocations_(std::move(allocations)) {
  anyMirrors = true;
  // In one order, so that engines that share allocations cannot wait for each other.
  std::ranges::sort(allocations_, {}, addressOf);
  allocations_.erase(std::unique(allocations_.begin(), allocations_.end()), allocations_.end());
  locks_.reserve(allocations_.size());
  for (Allocation* allocation : allocations_) locks_.emplace_back(allocation->mutex);
}

std::uint8_t* Mirrors::bytesOf(const void* host, Index size, Use use) {
  if (host == nullptr || size == 0) return nullptr;
  const auto [copy, range] = locate(allocations_, host, size);
  return copy.use(range, use);
}

Matrix Mirrors::of(const Matrix& host, Use use) {
  return {of(host.data, (host.rows - 1) * host.stride + host.columns, use), host.rows, host.columns, host.stride};
}

Weights Mirrors::of(const Weights& host) {
  Weights weights = host;
  weights.data = of(host.data, host.bytes());
  return weights;
}

Transform Mirrors::of(const Transform& host, Index width) {
  Transform transform = host;
  transform.scales = of(host.scales, width);
  transform.secondSigns = of(host.secondSigns, largestPowerOfTwo(width));
  transform.paley.matrix = of(host.paley.matrix, host.paley.order * host.paley.order);
  transform.paley.tables = of(host.paley.tables, 4 * host.paley.length);
  return transform;
}

void Mirrors::settle(const Weights& host, bool leavesHost) {
  const auto [copy, range] = locate(allocations_, host.data, host.bytes());
  copy.settle(range, leavesHost);
}

void Mirrors::yield(const Matrix& host) { locate(allocations_, host.data, 1).first.yield(HostUse::kWrite); }

void Mirrors::yieldAll() {
  for (const Allocation* allocation : allocations_) {
    if (allocation->mirror) allocation->mirror->yield(HostUse::kWrite);
  }
}

}  // namespace lowbit::cuda
