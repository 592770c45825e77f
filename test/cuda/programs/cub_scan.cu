// CUB's own prefix sums, against the standard library's. Its blocks wait for each other through global memory.
#include <cub/device/device_scan.cuh>
#include <numeric>
#include <random>

#include "check.h"

template <class Element>
void scan(int count) {
  std::mt19937_64 random(count);
  std::vector<Element> values(count);
  for (Element& value : values) value = random();
  Element* input = upload(values);
  auto* output = allocate<Element>(count);
  std::size_t bytes = 0;
  check(cub::DeviceScan::InclusiveSum(nullptr, bytes, input, output, count));
  check(cub::DeviceScan::InclusiveSum(allocate<char>(bytes), bytes, input, output, count));
  std::inclusive_scan(values.begin(), values.end(), values.begin());
  expect(download(output, count) == values, "a prefix sum");
}

int main() {
  for (const int count : {1, 1000, 70'001}) {
    scan<std::uint32_t>(count);
    scan<std::uint64_t>(count);
  }
  std::puts("ok");
}
