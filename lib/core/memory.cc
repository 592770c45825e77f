#include "lib/core/memory.h"

#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cstdlib>
#include <cstring>
#include <utility>

#include "lib/core/failure.h"

namespace lowbit {
namespace {

constexpr Index kAlignment = 64;
constexpr Index kSmallestMapping = Index{128} << 10;
constexpr Index kHugePage = Index{2} << 20;

std::uint8_t* alignUp(void* address, Index alignment) {
  const auto value = reinterpret_cast<Index>(address);
  return static_cast<std::uint8_t*>(address) + (roundUp(value, alignment) - value);
}

[[noreturn]] void refuse(Index size) {
  throw Failure("OUT_OF_MEMORY", "The system refused " + std::to_string(size) + " bytes of memory.");
}

}  // namespace

Memory::Memory(Index size, bool sparse) : size_(size) {
#ifdef __SANITIZE_ADDRESS__
  // The sanitizer knows the end of an allocation only if it comes from the heap, without padding.
  if (!sparse && size < Index{1} << 28) {
    if (posix_memalign(reinterpret_cast<void**>(&data_), kAlignment, size) != 0) refuse(size);
    std::memset(data_, 0, size);
    return;
  }
#endif
  if (size < kSmallestMapping) {
    const Index padded = roundUp(size + 1, kAlignment);
    data_ = static_cast<std::uint8_t*>(std::aligned_alloc(kAlignment, padded));
    if (data_ == nullptr) refuse(size);
    std::memset(data_, 0, padded);
    return;
  }
  const bool huge = size >= kHugePage;
  mappedBytes_ = size + (huge ? kHugePage : 0);
  void* mapping = mmap(nullptr, mappedBytes_, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | (sparse ? MAP_NORESERVE : 0), -1, 0);
  if (mapping == MAP_FAILED) refuse(size);
  mapping_ = mapping;
  data_ = alignUp(mapping, huge ? kHugePage : kAlignment);
#ifdef MADV_HUGEPAGE
  // Streaming weights through 4 KiB pages would miss the TLB on every 64th line.
  if (huge) madvise(data_, size, MADV_HUGEPAGE);
#endif
}

Memory Memory::ofFile(int descriptor, Index size) {
  struct stat status{};
  require(fstat(descriptor, &status) == 0 && status.st_size >= size, "an open file of at least that size");
  void* mapping = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE, descriptor, 0);
  if (mapping == MAP_FAILED) refuse(size);
#ifdef MADV_HUGEPAGE
  // Only some file systems have them.
  madvise(mapping, size, MADV_HUGEPAGE);
#endif
  Memory memory;
  memory.mapping_ = mapping;
  memory.data_ = static_cast<std::uint8_t*>(mapping);
  memory.size_ = memory.mappedBytes_ = size;
  return memory;
}

Memory::~Memory() {
  if (mapping_ != nullptr) {
    munmap(mapping_, mappedBytes_);
  } else {
    std::free(data_);
  }
}

void Memory::swap(Memory& other) noexcept {
  std::swap(data_, other.data_);
  std::swap(size_, other.size_);
  std::swap(mapping_, other.mapping_);
  std::swap(mappedBytes_, other.mappedBytes_);
}

void avoidHugePages([[maybe_unused]] ByteSpan span) {
#ifdef MADV_NOHUGEPAGE
  madvise(span.data, span.size, MADV_NOHUGEPAGE);
#endif
}

void discardPages(ByteSpan span) {
  const Index page = sysconf(_SC_PAGESIZE);
  std::uint8_t* first = alignUp(span.data, page);
  const Index bytes = (span.size - (first - span.data)) / page * page;
  if (bytes > 0) madvise(first, bytes, MADV_DONTNEED);
}

}  // namespace lowbit
