// Memory that grows, and the working memory of an engine's kernels.
#pragma once

#include <span>

#include "cuda/launches.h"

namespace lowbit::cuda {

template <auto kAllocate, auto kFree>
class Growing {
 public:
  Index size() const { return size_; }
  std::uint8_t* data() const { return static_cast<std::uint8_t*>(data_.get()); }

  // Makes room for `count` elements. Growing loses the contents, once the work that uses them has ended.
  template <class Element>
  Element* reserve(Index count) {
    const Index needed = count * static_cast<Index>(sizeof(Element));
    if (needed > size_) {
      const Index grown = greater(needed, size_ + size_ / 4);
      if (data_) inTurn();
      *this = {};
      data_.reset(kAllocate(grown));
      size_ = grown;
    }
    return static_cast<Element*>(data_.get());
  }

  Matrix matrix(Index rows, Index columns) { return {reserve<float>(rows * columns), rows, columns, columns}; }

  template <class Element>
  const Element* upload(std::span<const Element> values) {
    auto* copy = reserve<Element>(std::ssize(values));
    copyInTurn(copy, values.data(), static_cast<Index>(values.size_bytes()));
    return copy;
  }

 private:
  std::unique_ptr<void, Releaser<freeAfterUse<kFree>>> data_;
  Index size_ = 0;
};

using Buffer = Growing<allocateOnDevice, cudaFree>;
using PinnedBuffer = Growing<allocatePinned, cudaFreeHost>;

// Each buffer has one user at a time.
struct Gpu {
  // Kernels report what is wrong with their input as bits of one word.
  unsigned* clearFlags() {
    auto* word = flags.reserve<unsigned>(1);
    check(cudaMemsetAsync(word, 0, sizeof(unsigned), inTurn()), "clearing memory");
    return word;
  }

  unsigned awaitFlags() const {
    unsigned word = 0;
    copyInTurn(&word, flags.data(), sizeof(word));
    waitForDevice();
    return word;
  }

  // Counters at zero, which each kernel leaves so.
  unsigned* tickets(Index count) {
    const Index before = counters.size();
    auto* all = counters.reserve<unsigned>(count);
    if (counters.size() > before) check(cudaMemsetAsync(all, 0, counters.size(), inTurn()), "clearing memory");
    return all;
  }

  // 80 for sm_80.
  int architecture = 0;
  // Rows on their way into a product, or out of a table.
  Buffer staged;
  Buffer transformWork;
  Buffer prepared;
  // Of blocks that share a sum.
  Buffer partials;
  Buffer counters;
  Buffer codebooks;
  // What a job's kernel needs for itself, and the lists that the job brings.
  Buffer work;
  Buffer lists;
  Buffer pulses;
  Buffer pyramidTable;
  Buffer pyramidRows;
  Buffer ranks;
  Buffer flags;
  PinnedBuffer results;
};

}  // namespace lowbit::cuda
