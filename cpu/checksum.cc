#include "cpu/checksum.h"

#include <bit>
#include <cstring>
#include <numeric>

namespace lowbit {
namespace {

// One to one in each argument.
std::uint64_t mixIn(std::uint64_t state, std::uint64_t word) {
  return std::rotl((state ^ word) * 0x9e3779b97f4a7c15U, 29);
}

// Eight chains hide the multiplication's latency.
std::uint64_t checksumOfPiece(const std::uint8_t* data, Index size) {
  std::uint64_t states[8] = {1, 2, 3, 4, 5, 6, 7, 8};
  Index first = 0;
  for (; first + 64 <= size; first += 64) {
    __builtin_prefetch(data + first + 2048);
#pragma GCC unroll 8
    for (Index i = 0; i < 8; i++) {
      std::uint64_t word = 0;
      std::memcpy(&word, data + first + 8 * i, 8);
      states[i] = mixIn(states[i], word);
    }
  }
  std::uint64_t rest[8] = {};
  std::memcpy(rest, data + first, size - first);
  return std::accumulate(rest, rest + 8, std::accumulate(states, states + 8, std::uint64_t{0}, mixIn), mixIn);
}

}  // namespace

std::uint64_t checksumOf(ThreadPool& pool, ByteSpan bytes) {
  constexpr Index kPieceBytes = Index{2} << 20;
  std::vector<std::uint64_t> sums(ceilDiv(bytes.size, kPieceBytes));
  pool.forRanges(bytes.size, kPieceBytes, [&](Index first, Index end, int /*thread*/) {
    sums[first / kPieceBytes] = checksumOfPiece(bytes.data + first, end - first);
  });
  return std::accumulate(sums.begin(), sums.end(), static_cast<std::uint64_t>(bytes.size), mixIn);
}

}  // namespace lowbit
