// CUTLASS's own FP16, BF16 and FP8 tensor-core products, against loops. Every sum is exact in FP32.
#include <cutlass/gemm/device/gemm.h>

#include <random>

#include "check.h"

// A right operand in rows makes CUTLASS transpose as it loads.
template <class Element, class RightLayout, class Architecture>
void multiply(int rows, int columns, int depth) {
  using namespace cutlass;
  constexpr int kStep = 32 / sizeof(Element);
  using Gemm = gemm::device::Gemm<Element, layout::RowMajor, Element, RightLayout, float, layout::RowMajor, float,
                                  arch::OpClassTensorOp, Architecture, gemm::GemmShape<64, 64, 2 * kStep>,
                                  gemm::GemmShape<32, 32, 2 * kStep>, gemm::GemmShape<16, 8, kStep>,
                                  epilogue::thread::LinearCombination<float, 4, float, float>,
                                  gemm::threadblock::GemmIdentityThreadblockSwizzle<>, 3>;
  std::mt19937 random(depth);
  const auto drawn = [&](int count) {
    std::vector<Element> values(count);
    for (auto& value : values) value = Element(static_cast<float>(static_cast<int>(random() % 255) - 127) / 64);
    return values;
  };
  const auto left = drawn(rows * depth);
  const auto right = drawn(columns * depth);
  const auto rightLayout = RightLayout::packed({depth, columns});
  auto* output = allocate<float>(rows * columns);
  const auto status = Gemm()({{rows, columns, depth},
                              {upload(left), depth},
                              {upload(right), rightLayout},
                              {output, columns},
                              {output, columns},
                              {1, 0}});
  expect(status == Status::kSuccess, "the launch");
  const auto actual = download(output, rows * columns);
  for (int at = 0; at < rows * columns; at++) {
    float sum = 0;
    for (int k = 0; k < depth; k++)
      sum += static_cast<float>(left[at / columns * depth + k]) *
             static_cast<float>(right[rightLayout({k, at % columns})]);
    expect(actual[at] == sum, "a product");
  }
}

constexpr int kConverted = 4096;

__global__ void convert(const float2* values, uint4* codes) {
  const auto [low, high] = values[blockIdx.x * blockDim.x + threadIdx.x];
  uint4 own{};
  unsigned short bytes;
  asm("cvt.rn.f16x2.f32 %0, %1, %2;" : "=r"(own.x) : "f"(high), "f"(low));
  asm("cvt.rn.bf16x2.f32 %0, %1, %2;" : "=r"(own.y) : "f"(high), "f"(low));
  asm("cvt.rn.satfinite.e4m3x2.f32 %0, %1, %2;" : "=h"(bytes) : "f"(high), "f"(low));
  own.z = bytes;
  codes[blockIdx.x * blockDim.x + threadIdx.x] = own;
}

// Against CUTLASS's conversions on the host. Few bits make many ties.
void convertPairs() {
  std::mt19937 random(1);
  const auto drawn = [&] {
    const int number = (static_cast<int>(random()) >> (12 + random() % 16)) | 1;
    return std::ldexp(static_cast<float>(number), static_cast<int>(random() % 36) - 32);
  };
  std::vector<float2> values(kConverted);
  for (float2& pair : values) pair = {drawn(), drawn()};
  auto* codes = allocate<uint4>(kConverted);
  convert<<<kConverted / 128, 128>>>(upload(values), codes);
  const auto actual = download(codes, kConverted);
  for (int i = 0; i < kConverted; i++) {
    const auto pairOf = [&]<class Element>(Element) {
      return Element(values[i].x).raw() | static_cast<unsigned>(Element(values[i].y).raw()) << 8 * sizeof(Element);
    };
    expect(actual[i].x == pairOf(cutlass::half_t()), "a pair of halves");
    expect(actual[i].y == pairOf(cutlass::bfloat16_t()), "a pair of bfloats");
    expect(actual[i].z == pairOf(cutlass::float_e4m3_t()), "a pair of E4M3");
  }
}

int main() {
  using namespace cutlass;
  multiply<half_t, layout::RowMajor, arch::Sm80>(67, 136, 168);
  multiply<bfloat16_t, layout::ColumnMajor, arch::Sm80>(67, 136, 168);
  multiply<float_e4m3_t, layout::ColumnMajor, arch::Sm89>(67, 136, 336);
  convertPairs();
  std::puts("ok");
}
