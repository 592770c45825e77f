#include "cuda/mirrors.h"

#include <algorithm>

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

// It tracks one range that the device has, and within it one that the device has changed.
class DeviceCopy final : public Mirror {
 public:
  explicit DeviceCopy(const Allocation& allocation) : host_(allocation.memory), isSparse_(allocation.isSparse) {}

  std::uint8_t* use(Gpu& gpu, Range wanted, Use use) {
    makeRoom(gpu, wanted.end);
    if (use != Use::kOwn) {
      const Range kept = present_.size() > 0 ? present_ : Range{wanted.end, wanted.end};
      const Range all = present_.joined(wanted);
      for (const Range missing : {Range{all.first, kept.first}, Range{kept.end, all.end}})
        copyInTurn(buffer_.data() + missing.first, host_.data() + missing.first, missing.size(), gpu.stream());
      present_ = all;
    }
    if (use == Use::kWrite) changed_ = changed_.joined(wanted);
    return buffer_.data() + wanted.first;
  }

  void yield(HostUse use) override {
    if (changed_.size() > 0) {
      check(cudaMemcpy(host_.data() + changed_.first, buffer_.data() + changed_.first, changed_.size(),
                       cudaMemcpyDeviceToHost),
            "fetching a result");
    }
    changed_ = {};
    if (use == HostUse::kRead) return;
    present_ = {};
    // The host touches a KV cache only to give its memory back.
    if (isSparse_) buffer_ = {};
  }

 private:
  // A device has no sparse memory, so the copy of a sparse allocation grows with what is used of it.
  void makeRoom(Gpu& gpu, Index end) {
    if (end <= buffer_.size()) return;
    Buffer larger;
    larger.reserve<std::uint8_t>(isSparse_ ? lesser(host_.size(), end + end / 2) : host_.size());
    copyInTurn(larger.data(), buffer_.data(), buffer_.size(), gpu.stream());
    if (buffer_.size() > 0) gpu.wait();
    buffer_ = std::move(larger);
  }

  const Memory& host_;
  bool isSparse_;
  Buffer buffer_;
  Range present_;
  Range changed_;
};

const std::uint8_t* addressOf(const Allocation* allocation) { return allocation->memory.data(); }

}  // namespace

Mirrors::Mirrors(Gpu& gpu, Allocations allocations) : gpu_(gpu), allocations_(std::move(allocations)) {
  anyMirrors = true;
  // In one order, so that engines that share allocations cannot wait for each other.
  std::ranges::sort(allocations_, {}, addressOf);
  allocations_.erase(std::unique(allocations_.begin(), allocations_.end()), allocations_.end());
  locks_.reserve(allocations_.size());
  for (Allocation* allocation : allocations_) locks_.emplace_back(allocation->mutex);
}

std::uint8_t* Mirrors::bytesOf(const void* host, Index size, Use use) {
  if (host == nullptr || size == 0) return nullptr;
  const auto* bytes = static_cast<const std::uint8_t*>(host);
  const auto after = std::ranges::upper_bound(allocations_, bytes, {}, addressOf);
  require(after != allocations_.begin() && bytes + size <= addressOf(after[-1]) + after[-1]->memory.size(),
          "operands inside the job's memory");
  Allocation& allocation = *after[-1];
  if (!allocation.mirror) allocation.mirror = std::make_unique<DeviceCopy>(allocation);
  const Index first = bytes - addressOf(&allocation);
  return static_cast<DeviceCopy&>(*allocation.mirror).use(gpu_, {first, first + size}, use);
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

void Mirrors::uploadAll() {
  for (const Allocation* allocation : allocations_)
    bytesOf(addressOf(allocation), allocation->memory.size(), Use::kRead);
}

void Mirrors::yieldAll() {
  for (const Allocation* allocation : allocations_) {
    if (allocation->mirror) allocation->mirror->yield(HostUse::kWrite);
  }
}

}  // namespace lowbit::cuda
