// The memory of one state space. Each variable and allocation is a region of its own, far from the next, so an
// access that strays by one element finds nothing there.
#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
#include <stdexcept>
#include <string>
#include <vector>

namespace ptx {

using Word = std::uint64_t;

// What a GPU would not do, or would do differently from run to run.
struct Fault : std::runtime_error {
  using std::runtime_error::runtime_error;
};

inline void require(bool holds, const char* fault) {
  if (!holds) throw Fault(fault);
}

// NaN as a double, a float, a half and a bfloat16.
constexpr Word kPoison = 0xfff5fff5fff5fff5;

// Variables in shared, local and parameter memory lie this far apart.
constexpr Word kSpacing = Word{1} << 20;

enum class Space : std::uint8_t { kGeneric, kGlobal, kShared, kLocal, kParameter };

// Where the spaces lie among generic addresses. The host cannot dereference any of them.
constexpr Word kWindowSize = Word{1} << 48;
constexpr Word windowOf(Space space) { return (0xd0 + static_cast<Word>(space)) * kWindowSize; }

class Memory {
 public:
  explicit Memory(const char* name) : name_(name) {}
  // A copy would keep pointers into the original.
  Memory(const Memory&) = delete;
  Memory(Memory&&) = default;

  void add(Word address, Word size) {
    regions_[address] = {size, std::vector<Word>((size + 7) / 8, kPoison)};
    used_ += size;
  }

  bool remove(Word address) {
    const auto found = regions_.find(address);
    if (found == regions_.end()) return false;
    used_ -= found->second.size;
    std::ranges::fill(recent_, Window{});
    regions_.erase(found);
    return true;
  }

  Word used() const { return used_; }

  // The alignment is a power of two.
  std::uint8_t* at(Word address, Word size, Word alignment) {
    if ((address & (alignment - 1)) != 0) fail("a misaligned access");
    Window& window = recent_[(address >> 20 ^ address >> 24) % std::size(recent_)];
    if (!window.holds(address, size)) window = find(address, size);
    return window.bytes + (address - window.address);
  }

 private:
  struct Region {
    Word size;
    std::vector<Word> words;
  };

  struct Window {
    Word address = 0;
    Word size = 0;
    std::uint8_t* bytes = nullptr;

    bool holds(Word first, Word count) const { return count <= size && first - address <= size - count; }
  };

  [[noreturn, gnu::noinline]] void fail(const char* fault) const {
    throw Fault(std::string(fault) + " in " + name_ + " memory");
  }

  [[gnu::noinline]] Window find(Word address, Word size) {
    auto region = regions_.upper_bound(address);
    if (region != regions_.begin()) {
      auto& [first, own] = *--region;
      const Window window{first, own.size, reinterpret_cast<std::uint8_t*>(own.words.data())};
      if (window.holds(address, size)) return window;
    }
    fail("an access out of bounds");
  }

  const char* name_;
  std::map<Word, Region> regions_;
  // Regions that were used lately.
  Window recent_[8];
  Word used_ = 0;
};

class GlobalMemory : public Memory {
 public:
  GlobalMemory() : Memory("global") {}

  // Addresses are never used twice, so memory that was freed stays out of bounds.
  Word allocate(Word size) {
    constexpr Word kGap = Word{1} << 24;
    const Word address = next_;
    add(address, size);
    next_ += (size / kGap + 2) * kGap;
    return address;
  }

 private:
  // Aligned as cudaMalloc promises, and no better.
  Word next_ = windowOf(Space::kGlobal) + 256;
};

}  // namespace ptx
