#pragma once

#include "lib/core/matrix.h"

namespace lowbit {

// Zeroed bytes on a cache line. Large allocations come straight from the system, and go straight back.
class Memory {
 public:
  Memory() = default;
  // A sparse allocation is only an address range, whose pages count once they are written.
  explicit Memory(Index size, bool sparse = false);
  // A file's first bytes, shared with all who map it. Writes stay private. The file must never shrink.
  static Memory ofFile(int descriptor, Index size);
  Memory(Memory&& other) noexcept { swap(other); }
  Memory& operator=(Memory&& other) noexcept {
    swap(other);
    return *this;
  }
  Memory(const Memory&) = delete;
  Memory& operator=(const Memory&) = delete;
  ~Memory();

  std::uint8_t* data() const { return data_; }
  Index size() const { return size_; }

  // Makes room for `count` elements. Growing loses the contents.
  template <class Element>
  Element* reserve(Index count) {
    const Index needed = count * static_cast<Index>(sizeof(Element));
    if (needed > size_) *this = Memory(needed + needed / 4);
    return reinterpret_cast<Element*>(data_);
  }

 private:
  void swap(Memory& other) noexcept;

  std::uint8_t* data_ = nullptr;
  Index size_ = 0;
  void* mapping_ = nullptr;
  Index mappedBytes_ = 0;
};

// For memory of which only parts will be written, such as a triangle, so that the rest takes none.
void avoidHugePages(ByteSpan span);

// Gives the whole system pages inside `span` back. Their contents become unspecified.
void discardPages(ByteSpan span);

}  // namespace lowbit
