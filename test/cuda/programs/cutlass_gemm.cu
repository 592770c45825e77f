// CUTLASS's own INT8 and INT4 tensor-core products, against loops.
#include <cutlass/gemm/device/gemm.h>

#include <random>

#include "check.h"

template <class Element>
using Gemm = cutlass::gemm::device::Gemm<Element, cutlass::layout::RowMajor, Element, cutlass::layout::ColumnMajor,
                                         std::int32_t, cutlass::layout::RowMajor, std::int32_t,
                                         cutlass::arch::OpClassTensorOp, cutlass::arch::Sm80>;

template <class Element>
void multiply(int rows, int columns, int depth) {
  constexpr int kBits = cutlass::sizeof_bits<Element>::value;
  std::mt19937 random(depth);
  const auto bytesOf = [&](int count) {
    std::vector<std::uint8_t> bytes(count * kBits / 8);
    for (auto& byte : bytes) byte = random();
    return bytes;
  };
  const auto valueAt = [](const std::vector<std::uint8_t>& bytes, int index) {
    return static_cast<std::int8_t>(bytes[index * kBits / 8] << (8 - kBits - index * kBits % 8)) >> (8 - kBits);
  };
  const auto left = bytesOf(rows * depth);
  const auto right = bytesOf(columns * depth);
  auto* output = allocate<std::int32_t>(rows * columns);
  const auto status = Gemm<Element>()({{rows, columns, depth},
                                       {reinterpret_cast<Element*>(upload(left)), depth},
                                       {reinterpret_cast<Element*>(upload(right)), depth},
                                       {output, columns},
                                       {output, columns},
                                       {1, 0}});
  expect(status == cutlass::Status::kSuccess, "the launch");
  const auto actual = download(output, rows * columns);
  for (int at = 0; at < rows * columns; at++) {
    int sum = 0;
    for (int k = 0; k < depth; k++)
      sum += valueAt(left, at / columns * depth + k) * valueAt(right, at % columns * depth + k);
    expect(actual[at] == sum, "a product");
  }
}

int main() {
  multiply<std::int8_t>(1, 8, 16);
  multiply<std::int8_t>(131, 264, 336);
  multiply<cutlass::int4b_t>(5, 16, 32);
  multiply<cutlass::int4b_t>(131, 264, 672);
  std::puts("ok");
}
