// The instructions of the tensor cores.
#include <bit>
#include <cstdlib>

#include "test/cuda/interpreter/instructions.h"
#include "test/cuda/interpreter/short_floats.h"

namespace ptx {
namespace {

Instruction ofWholeWarp(const std::function<void(const Warp&)>& run) {
  return together({.constant = 0xffffffff}, [run](const Warp& warp) {
    require(std::find(warp.begin(), warp.end(), nullptr) == warp.end(),
            "a divergent instruction that needs the whole warp");
    run(warp);
  });
}

// Lane 8 i + r names row r of matrix i, of 16 bytes. Four lanes share each row, or each column if it is transposed.
Instruction decodeLoadMatrix(Decoder& decoder) {
  for (const char* modifier : {"sync", "aligned", "m8n8", "shared", "b16"}) decoder.expect({modifier});
  const bool transposed = decoder.take("trans");
  const std::size_t count = decoder.expect({"x1", "x2", "x4"})[1] - '0';
  return ofWholeWarp([=, to = decoder.operand(0, count), address = decoder.term(1)](const Warp& warp) {
    std::uint16_t rows[kWarpSize][8];
    for (std::size_t row = 0; row < 8 * count; row++)
      warp[row]->load({Space::kShared}, warp[row]->get(address), rows[row], 16);
    for (std::size_t matrix = 0; matrix < count; matrix++) {
      for (int lane = 0; lane < kWarpSize; lane++) {
        const auto element = [&](int i) -> Word {
          const int across = lane % 4 * 2 + i;
          return transposed ? rows[8 * matrix + across][lane / 4] : rows[8 * matrix + lane / 4][across];
        };
        warp[lane]->set(to[matrix], element(0) | element(1) << 16);
      }
    }
  });
}

// The value of each code. A float holds the integers, and their sums in one instruction, exactly.
const float* valuesOf(const std::string& type) {
  static std::map<std::string, std::vector<float>> tables;
  std::vector<float>& table = tables[type];
  const bool isInteger = type[0] == 's' || type[0] == 'u';
  const int bits = isInteger ? type[1] - '0' : shortFloatNamed(type).bits;
  for (Word code = table.size(); code < Word{1} << bits; code++) {
    table.push_back(isInteger ? static_cast<float>(static_cast<int>(Type{type[0], bits}.extended(code)))
                              : shortFloatNamed(type).valueOf(code));
  }
  return table.data();
}

// D = A B + C for 16 rows and 8 columns. Lanes 4 g to 4 g + 3 hold rows g and g + 8 of A, C and D, and column g of B.
// Along the depth, the four lanes take a register each, and then a second one. The specification leaves the order and
// the rounding of float sums open.
template <int kBits>
Instruction matrixProduct(Decoder& decoder, const float* left, const float* right, bool inFloats) {
  constexpr int kInRegister = 32 / kBits;
  constexpr int kDepth = 8 * kInRegister;
  const bool saturates = !inFloats && decoder.take("satfinite");
  // A broken device, for the tests of the self-check.
  const float skew = inFloats && std::getenv("PTX_WRONG_FLOAT_PRODUCTS") != nullptr ? 1.1F : 1;
  return ofWholeWarp([=, d = decoder.operand(0, 4), a = decoder.operand(1, 4), b = decoder.operand(2, 2),
                      c = decoder.operand(3, 4)](const Warp& warp) {
    using Row = float __attribute__((vector_size(32)));
    float rows[16][kDepth];
    Row columns[kDepth];
    for (int lane = 0; lane < kWarpSize; lane++) {
      for (int i = 0; i < 6; i++) {
        Word packed = warp[lane]->get(i < 4 ? a[i] : b[i - 4]);
        const int first = (4 * (i < 4 ? i / 2 : i - 4) + lane % 4) * kInRegister;
        for (int k = first; k < first + kInRegister; k++, packed >>= kBits) {
          if (i < 4) rows[lane / 4 + i % 2 * 8][k] = left[packed % (1 << kBits)];
          if (i >= 4) columns[k][lane / 4] = right[packed % (1 << kBits)];
        }
      }
    }
    Row products[16] = {};
    for (int k = 0; k < kDepth; k++) {
      for (int row = 0; row < 16; row++) products[row] += rows[row][k] * columns[k];
    }
    for (int lane = 0; lane < kWarpSize; lane++) {
      Word sums[4];
      for (int i = 0; i < 4; i++) {
        const float product = skew * products[lane / 4 + i / 2 * 8][lane % 4 * 2 + i % 2];
        const auto before = static_cast<std::int32_t>(warp[lane]->get(c[i]));
        const std::int64_t whole = inFloats ? std::bit_cast<std::int32_t>(std::bit_cast<float>(before) + product)
                                            : before + static_cast<std::int64_t>(product);
        sums[i] = saturates ? std::clamp<std::int64_t>(whole, INT32_MIN, INT32_MAX) : whole;
      }
      for (int i = 0; i < 4; i++) warp[lane]->set(d[i], sums[i]);
    }
    if (Counters* counters = warp[0]->block->counters) counters->noteProduct(Word{16} * 8 * kDepth);
  });
}

Instruction decodeMatrixProduct(Decoder& decoder) {
  for (const char* modifier : {"sync", "aligned", "row", "col"}) decoder.expect({modifier});
  const std::string sums = decoder.expect({"s32", "f32"});
  decoder.expect({sums});
  const std::string shape = decoder.expect({"m16n8k16", "m16n8k32", "m16n8k64"});
  const bool inFloats = sums == "f32";
  const auto takeElement = [&] {
    if (shape == (inFloats ? "m16n8k64" : "m16n8k16")) Decoder::reject();
    if (shape == "m16n8k32") return valuesOf(inFloats ? decoder.expect({"e4m3"}) : decoder.expect({"s8", "u8"}));
    return valuesOf(inFloats ? decoder.expect({"f16", "bf16"}) : decoder.expect({"s4", "u4"}));
  };
  const float* left = takeElement();
  const float* right = takeElement();
  return (shape == "m16n8k16"   ? matrixProduct<16>
          : shape == "m16n8k32" ? matrixProduct<8>
                                : matrixProduct<4>)(decoder, left, right, inFloats);
}

}  // namespace

Instruction decodeTensor(Decoder& decoder) {
  if (decoder.name() == "ldmatrix") return decodeLoadMatrix(decoder);
  return decoder.name() == "mma" ? decodeMatrixProduct(decoder) : Instruction{};
}

}  // namespace ptx
