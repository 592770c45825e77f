// The enumeration of lib/core/pyramid.h, with a thread for each group.
#include <algorithm>

#include "cuda/kernels/rounding.cuh"
#include "cuda/kernels/wide.cuh"

namespace lowbit::cuda {
namespace {

enum PyramidFault : unsigned { kOffPyramid = 1, kCodeTooLong = 2, kOutOfRange = 4, kPulseTooWide = 8 };

struct TableRow {
  Index firstDigit;
  int width;
};

// V(d, -1) ... V(d, K) for each d, as [d][digit][k].
struct SizeTable {
  uint4* digits;
  const TableRow* rows;
  int dimensions;
  int sums;
  // That of the last row.
  int width;

  __device__ Wide sum(int d, int pulses) const {
    return {digits + rows[d].firstDigit + pulses + 1, sums, rows[d].width};
  }
};

constexpr int kMostLimbs = 2 * kMostCodeWords;

// Every thread gets the sum up to its own value, and `total` the block's.
__device__ std::uint64_t scanBlock(std::uint64_t value, std::uint64_t& total) {
  __shared__ std::uint64_t ofWarps[kBlockThreads / kWarp];
  for (int distance = 1; distance < kWarp; distance *= 2) {
    const std::uint64_t earlier = __shfl_up_sync(kAllLanes, value, distance);
    if (laneIndex() >= distance) value += earlier;
  }
  __syncthreads();
  if (laneIndex() == kWarp - 1) ofWarps[warpIndex()] = value;
  __syncthreads();
  total = 0;
  for (int warp = 0; warp < warpCount(); warp++) {
    if (warp == warpIndex()) value += total;
    total += ofWarps[warp];
  }
  return value;
}

// A row is the running sum of V(d - 1, k) + V(d - 1, k - 1). Each limb is scanned on its own in 64 bits, which cannot
// overflow, and a thread then carries from one limb of its k to the next. One block does it all.
__global__ void tableKernel(SizeTable table) {
  // What the earlier tiles of the row add up to.
  __shared__ std::uint64_t before[kMostLimbs];
  for (int d = 0; d < table.dimensions; d++) {
    for (int first = 0; first < table.sums; first += blockDim.x) {
      const int k = first + threadIdx.x - 1;
      const bool isInside = k + 1 < table.sums;
      const Wide own = table.sum(d, k);
      const int earlierLimbs = d == 0 || k < 0 || !isInside ? 0 : table.sum(d - 1, k).limbs();
      std::uint64_t carry = 0;
      for (int limb = 0; limb < own.limbs(); limb++) {
        std::uint64_t count = d == 0 && k == 0 && limb == 0 ? 1 : 0;
        if (limb < earlierLimbs)
          count = std::uint64_t{table.sum(d - 1, k).limb(limb)} + table.sum(d - 1, k - 1).limb(limb);
        const std::uint64_t base = first == 0 ? 0 : before[limb];
        std::uint64_t total;
        carry += base + scanBlock(count, total);
        if (threadIdx.x == 0) before[limb] = base + total;
        if (isInside) own.limb(limb) = carry;
        carry >>= 32;
      }
      __syncthreads();
    }
  }
}

// V(d, K) is the sum over i of 2^i C(d, i) C(K, i). Its largest term, times their number, is within a few bits.
int digitsOfTwice(int d, int pulses) {
  double bits = 0;
  double largest = 0;
  for (int i = 1; i <= std::min(d, pulses); i++) {
    bits += std::log2(2.0 * (d - i + 1) * (pulses - i + 1) / i / i);
    largest = std::max(largest, bits);
  }
  return static_cast<int>(largest + std::log2(d + 1) + 2) / kDigitBits + 1;
}

SizeTable tableOn(Gpu& gpu, const PyramidGroups& groups) {
  const int pulses = std::max(groups.pulses, groups.lastPulses);
  std::vector<TableRow> rows;
  Index digits = 0;
  for (int d = 0; d < groups.size; d++) {
    rows.push_back({digits, digitsOfTwice(d, pulses)});
    digits += Index{rows.back().width} * (pulses + 2);
  }
  const int width = rows.back().width;
  if (digits * sizeof(uint4) > kLargestPyramidTable || width * kDigitLimbs > kMostLimbs) throw tableTooLarge();
  const SizeTable table{gpu.pyramidTable.reserve<uint4>(digits), gpu.pyramidRows.upload<TableRow>(rows),
                        static_cast<int>(groups.size), pulses + 2, width};
  launch(tableKernel, {1, threadForEach(table.sums).threads}, table);
  return table;
}

struct Group {
  Index row;
  Index first;
  int size;
  int pulses;
  int bits;
  Wide number;
};

// The groups of a layer, each with room for its rank or its code.
struct Numbers {
  Numbers(Gpu& gpu, const PyramidCodes& given)
      : codes(given),
        table(tableOn(gpu, given.groups)),
        inRow(given.groupCount()),
        width(greater(table.width, ceilDiv(greater(given.codeBits, given.lastCodeBits), kDigitBits))),
        digits(gpu.ranks.reserve<uint4>(count() * width)),
        faults(gpu.clearFlags()) {}

  __host__ __device__ Index count() const { return codes.rows * inRow; }

  __device__ Group group(Index row, int index) const {
    const bool isLast = index == inRow - 1;
    const Index first = index * codes.groups.size;
    return {row,
            first,
            static_cast<int>(lesser(codes.groups.size, codes.columns - first)),
            isLast ? codes.groups.lastPulses : codes.groups.pulses,
            static_cast<int>(isLast ? codes.lastCodeBits : codes.codeBits),
            {digits + row * inRow + index, count(), width}};
  }

  // Turns a code into its rank, or a rank into its code. False if it is N(D, K) or more.
  __device__ bool reverseOrder(const Group& group) const {
    for (int i = 0; i < width; i++) group.number.digit(i) = complement(group.number.digit(i));
    const unsigned carry = addWide(group.number, table.sum(group.size - 1, group.pulses), width);
    return carry + addWide(group.number, table.sum(group.size - 1, group.pulses - 1), width) != 0;
  }

  PyramidCodes codes;
  SizeTable table;
  int inRow;
  int width;
  uint4* digits;
  unsigned* faults;
};

__global__ void rankKernel(Numbers numbers, Matrix pulses) {
  if (threadIndex() >= numbers.count()) return;
  const Group group = numbers.group(threadIndex() / numbers.inRow, threadIndex() % numbers.inRow);
  const float* vector = rowOf(pulses, group.row) + group.first;
  for (int i = 0; i < numbers.width; i++) group.number.digit(i) = {};
  float total = 0;
  for (int i = 0; i < group.size; i++) total += fabsf(truncf(vector[i]));
  if (total != group.pulses) {
    atomicOr(numbers.faults, kOffPyramid);
    return;
  }
  for (int i = 0, left = group.pulses; left > 0; i++) {
    const int entry = vector[i];
    left -= abs(entry);
    addWide(group.number, numbers.table.sum(group.size - 1 - i, left - 1), numbers.width);
    addWide(group.number, numbers.table.sum(group.size - 1 - i, entry > 0 ? left : left - 1), numbers.width);
  }
  numbers.reverseOrder(group);
  for (int limb = group.bits / 32; limb < group.number.limbs(); limb++) {
    if (group.number.limb(limb) >> (limb == group.bits / 32 ? group.bits % 32 : 0) != 0)
      atomicOr(numbers.faults, kCodeTooLong);
  }
}

// Codes share bytes, so a thread takes a byte and not a code.
__global__ void joinCodesKernel(Numbers numbers, Index rowBytes) {
  const Index at = threadIndex();
  if (at >= numbers.codes.rows * rowBytes) return;
  const int codeBits = numbers.codes.codeBits;
  const Index row = at / rowBytes;
  const int firstBit = at % rowBytes * 8;
  unsigned byte = 0;
  for (int bit = 0; bit < 8; bit++) {
    const int index = min((firstBit + bit) / codeBits, numbers.inRow - 1);
    const int place = firstBit + bit - index * codeBits;
    const Group group = numbers.group(row, index);
    if (place < group.bits) byte |= (group.number.limb(place / 32) >> place % 32 & 1) << bit;
  }
  numbers.codes.data[at] = byte;
}

__device__ void readCode(const std::uint8_t* row, int firstBit, const Group& group) {
  for (int limb = 0; limb < group.number.limbs(); limb++) {
    const int count = min(32, group.bits - 32 * limb);
    const int first = firstBit + 32 * limb;
    std::uint64_t bytes = 0;
    for (int i = 0; count > 0 && 8 * i < first % 8 + count; i++) bytes |= std::uint64_t{row[first / 8 + i]} << (8 * i);
    group.number.limb(limb) = bytes >> first % 8 & ((std::uint64_t{1} << max(count, 0)) - 1);
  }
}

__global__ void unrankKernel(Numbers numbers, Matrix amplitudes, std::uint8_t* scales, std::int32_t* pulses) {
  if (threadIndex() >= numbers.count()) return;
  const int index = threadIndex() % numbers.inRow;
  const Group group = numbers.group(threadIndex() / numbers.inRow, index);
  const Wide& rank = group.number;
  std::int32_t* vector = pulses + group.row * numbers.codes.columns + group.first;
  readCode(numbers.codes.data + group.row * numbers.codes.rowBytes(), index * numbers.codes.codeBits, group);
  if (!numbers.reverseOrder(group)) {
    atomicOr(numbers.faults, kOutOfRange);
    return;
  }
  float squares = 0;
  for (int i = 0, given = group.pulses; i < group.size; i++) {
    const auto sum = [&](int k) { return numbers.table.sum(group.size - 1 - i, k); };
    // The least k' with rank < 2 V(d, k').
    int left = given;
    for (int jump = 1 << (31 - __clz(given | 1)); jump > 0; jump /= 2) {
      if (left >= jump && isBelow(rank, sum(left - jump), 1)) left -= jump;
    }
    addWide(rank, sum(left - 1), sum(left).width, true);
    const bool isPositive = !isBelow(rank, sum(left), 0);
    addWide(rank, sum(isPositive ? left : left - 1), sum(left).width, true);
    vector[i] = isPositive ? given - left : left - given;
    squares += static_cast<float>(given - left) * static_cast<float>(given - left);
    given = left;
  }
  if (amplitudes.data == nullptr) return;
  const unsigned scale = nearestBfloatBits(rowOf(amplitudes, group.row)[index] / sqrtf(squares));
  scales[2 * threadIndex()] = scale;
  scales[2 * threadIndex() + 1] = scale >> 8;
}

// A thread writes a byte of a plane, which holds the bits from `lower` up of each pulse plus `half`.
__global__ void planeKernel(Numbers numbers, const std::int32_t* pulses, PulsePlane plane, int lower, int half) {
  const int columns = numbers.codes.columns;
  const int rowBytes = (columns * plane.bits + 7) / 8;
  const Index at = threadIndex();
  if (at >= numbers.codes.rows * rowBytes) return;
  const int firstBit = at % rowBytes * 8;
  unsigned byte = 0;
  for (int i = firstBit / plane.bits; i < columns && i * plane.bits < firstBit + 8; i++) {
    const unsigned lifted = pulses[at / rowBytes * columns + i] + half;
    if (lifted >= 2 * half) atomicOr(numbers.faults, kPulseTooWide);
    byte |= (lifted >> lower & ((1U << plane.bits) - 1)) << (8 + i * plane.bits - firstBit) >> 8;
  }
  plane.codes[at] = byte;
}

}  // namespace

void encodePyramids(Gpu& gpu, const Matrix& pulses, const PyramidCodes& codes) {
  const Numbers numbers(gpu, codes);
  launch(rankKernel, threadForEach(numbers.count()), numbers, pulses);
  launch(joinCodesKernel, threadForEach(codes.rows * codes.rowBytes()), numbers, codes.rowBytes());
  const unsigned faults = gpu.awaitFlags();
  require((faults & kOffPyramid) == 0, "vectors on the pyramid");
  require((faults & kCodeTooLong) == 0, "codes that fit their bits");
}

void decodePyramids(Gpu& gpu, const PyramidCodes& codes, const PyramidDecoding& decoding) {
  const Numbers numbers(gpu, codes);
  auto* pulses = gpu.pulses.reserve<std::int32_t>(codes.rows * codes.columns);
  launch(unrankKernel, threadForEach(numbers.count()), numbers, decoding.amplitudes, decoding.scales, pulses);
  int lower = 0;
  for (const PulsePlane& plane : decoding.planes) lower += plane.bits;
  const int half = 1 << (lower - 1);
  for (const PulsePlane& plane : decoding.planes) {
    lower -= plane.bits;
    launch(planeKernel, threadForEach(codes.rows * ceilDiv(codes.columns * plane.bits, 8)), numbers, pulses, plane,
           lower, half);
  }
  const unsigned faults = gpu.awaitFlags();
  if ((faults & kOutOfRange) != 0) throw codeOutOfRange();
  if ((faults & kPulseTooWide) != 0) throw pulseTooWide();
}

}  // namespace lowbit::cuda
