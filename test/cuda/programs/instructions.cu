// The same source on the device and on the host, whose compiler and processor are the reference.
#include <cuda_bf16.h>
#include <cuda_fp16.h>

#include <cmath>
#include <cstring>
#include <random>

#include "check.h"

constexpr int kCases = 4096;
constexpr int kResults = 64;

struct Case {
  std::uint64_t a;
  std::uint64_t b;
  float x;
  float y;
};

#ifdef __CUDA_ARCH__
#define EITHER(onDevice, onHost) (onDevice)
#else
#define EITHER(onDevice, onHost) (onHost)
#endif

__host__ __device__ std::uint64_t bitsOf(float value) {
  std::uint32_t bits = 0;
  memcpy(&bits, &value, sizeof(bits));
  return value == value ? bits : 1;
}

__host__ __device__ int dotOfBytes(int a, int b) {
  int sum = 0;
  for (int shift = 0; shift < 32; shift += 8)
    sum += static_cast<std::int8_t>(a >> shift) * static_cast<std::int8_t>(b >> shift);
  return sum;
}

// a * b + (b << 64 | a) - (a << 64 | b), on the device through chains of carries.
__host__ __device__ unsigned __int128 carried(std::uint64_t a, std::uint64_t b) {
  using Wide = unsigned __int128;
#ifdef __CUDA_ARCH__
  std::uint64_t low = 0;
  std::uint64_t high = 0;
  asm("mad.lo.cc.u64 %0, %2, %3, %2; madc.hi.u64 %1, %2, %3, %3; sub.cc.u64 %0, %0, %3; subc.u64 %1, %1, %2;"
      "add.cc.u64 %0, %0, %0; addc.u64 %1, %1, %1;"
      : "=&l"(low), "=&l"(high)
      : "l"(a), "l"(b));
  return Wide{high} << 64 | low;
#else
  return 2 * (Wide{a} * b + (Wide{b} << 64 | a) - (Wide{a} << 64 | b));
#endif
}

__host__ __device__ void evaluate(Case given, std::uint64_t* results) {
  const auto [a, b, x, y] = given;
  const auto [i, j] = int2{static_cast<int>(a), static_cast<int>(b)};
  const auto [u, v] = uint2{static_cast<unsigned>(a), static_cast<unsigned>(b)};
  const auto put = [&](auto... values) { ((*results++ = static_cast<std::uint64_t>(values)), ...); };
  const int divisor = (j >> 20) * 2 + 3;
  put(a + b, a * b, u * v - u, std::int64_t{i} * j, a / (b | 1), u % (v | 1), i / 2 / divisor, i / 2 % divisor, i / 7,
      a % 1000003);
  put(a >> (b & 63), i >> (j & 31), u << (v & 31), a & ~b, u ^ v, u << 5 | u >> 27, (u >> 7) & 63,
      static_cast<std::int8_t>(a >> 8), static_cast<std::int16_t>(i));
  put(i < j, u < v, a >= b, i < j ? i : j, u > v ? u : v, i / 2 < 0 ? -(i / 2) : i / 2, carried(a, b),
      carried(a, b) >> 64);
  put(EITHER(__popcll(a), __builtin_popcountll(a)), EITHER(__clz(u | 1), __builtin_clz(u | 1)),
      EITHER(__dp4a(i, j, 5), dotOfBytes(i, j) + 5), EITHER(__byte_perm(u, v, 0x0123), __builtin_bswap32(u)),
      EITHER(__mulhi(i, j), static_cast<int>(std::int64_t{i} * j >> 32)));
  put(bitsOf(x + y), bitsOf(x * y), bitsOf(x / y), bitsOf(sqrtf(x)), bitsOf(fmaf(x, y, x)), bitsOf(fmaxf(x, 2)),
      bitsOf(-fabsf(x)), bitsOf(copysignf(x, y)));
  put(x < y, !(x >= y), x != y, bitsOf(rintf(x)), bitsOf(floorf(x)), bitsOf(truncf(x)), bitsOf(static_cast<float>(i)),
      bitsOf(static_cast<float>(a)), fabsf(x) < 1e9F ? static_cast<int>(x) : 0);
  put(bitsOf(__half2float(__float2half(x))), bitsOf(__bfloat162float(__float2bfloat16(x))));
  put(bitsOf(static_cast<float>((static_cast<double>(x) + y) / i)));
  put(bitsOf(static_cast<float>(sqrt(static_cast<double>(x) * y - i))));
  // Local memory, which the compiler needs for an index that it cannot know.
  unsigned table[7];
  for (unsigned k = 0; k < 7; k++) table[k] = u * k + v;
  put(table[a % 7]);
}

__global__ void evaluateAll(const Case* cases, std::uint64_t* results, float* powers, unsigned* totals) {
  const unsigned index = blockIdx.x * blockDim.x + threadIdx.x;
  evaluate(cases[index], results + index * kResults);
  powers[index] = expf(static_cast<float>(index) / 64 - 32) * rsqrtf(static_cast<float>(index + 1));
  __shared__ unsigned largest;
  if (threadIdx.x == 0) largest = 0;
  __syncthreads();
  atomicMax(&largest, static_cast<unsigned>(cases[index].a));
  unsigned ofWarp = index;
  for (int distance = 16; distance > 0; distance /= 2) ofWarp += __shfl_xor_sync(~0U, ofWarp, distance);
  if (ofWarp != __reduce_add_sync(~0U, index) || __reduce_or_sync(~0U, index) != (index | 31)) ofWarp = 0;
  if (threadIdx.x % 32 == 7) atomicAdd(totals, ofWarp);
  __syncthreads();
  if (threadIdx.x == 0) atomicMax(totals + 1, largest);
}

int main() {
  std::mt19937_64 random(1);
  const float specials[] = {0, -0.0F, 0.5F, 2.5F, -1.5F, 65520, 1e-40F, 3e-8F, 3.4e38F, INFINITY, NAN};
  const auto whole = [&] { return random() % 4 == 0 ? random() % 3 - 1 : random(); };
  const auto real = [&] {
    return random() % 4 == 0
               ? specials[random() % std::size(specials)]
               : std::ldexp(static_cast<float>(static_cast<int>(random())), -static_cast<int>(random() % 64));
  };
  std::vector<Case> cases(kCases);
  for (Case& one : cases) one = {whole(), whole(), real(), real()};
  std::vector<std::uint64_t> expected(kCases * kResults);
  auto* results = upload(expected);
  auto* powers = allocate<float>(kCases);
  auto* totals = upload(std::vector<unsigned>(2));
  evaluateAll<<<kCases / 128, 128>>>(upload(cases), results, powers, totals);

  unsigned largest = 0;
  const auto actual = download(results, expected.size());
  const auto actualPowers = download(powers, kCases);
  for (int index = 0; index < kCases; index++) {
    evaluate(cases[index], &expected[index * kResults]);
    for (int at = index * kResults; at < (index + 1) * kResults; at++)
      expect(actual[at] == expected[at], ("result " + std::to_string(at % kResults)).c_str());
    expect(std::abs(actualPowers[index] * std::sqrt(index + 1.0) / std::exp(index / 64.0 - 32) - 1) < 1e-6,
           "an exponential");
    largest = std::max(largest, static_cast<unsigned>(cases[index].a));
  }
  expect(download(totals, 2) == std::vector<unsigned>{kCases * (kCases - 1) / 2, largest}, "the atomics");
  std::puts("ok");
}
