// Control flow, barriers, and the instructions that a warp runs together.
#include <numeric>

#include "test/cuda/interpreter/instructions.h"

namespace ptx {
namespace {

constexpr Term kWholeWarp{.constant = 0xffffffff};

Instruction together(Term members, std::function<void(const Warp&)> run) {
  const auto arrive = [members](Thread& thread) {
    thread.members = thread.get(members);
    require((thread.members >> thread.index % kWarpSize & 1) != 0,
            "a warp's instruction whose mask leaves out its own lane");
    thread.wait = Wait::kWarp;
  };
  Instruction instruction(arrive, true);
  instruction.runTogether = std::move(run);
  return instruction;
}

void requireWhole(const Warp& warp) {
  require(std::find(warp.begin(), warp.end(), nullptr) == warp.end(),
          "a divergent instruction that needs the whole warp");
}

Instruction decodeBarrier(Decoder& decoder) {
  decoder.expect({"sync"});
  if (decoder.take("warp")) {
    return together(decoder.term(0), [](const Warp& warp) {
      const Thread* any = *std::find_if(warp.begin(), warp.end(), [](const Thread* lane) { return lane != nullptr; });
      any->block->races.passWarpBarrier(any->index / kWarpSize);
    });
  }
  if (decoder.operandCount() != 1) Decoder::reject();
  return {[](Thread& thread) { thread.wait = Wait::kBlock; }, true};
}

// The third operand holds the last lane to read from in its low five bits, and a mask of segments from bit 8.
Instruction decodeShuffle(Decoder& decoder) {
  decoder.expect({"sync"});
  decoder.expect({"b32"});
  const std::string mode = decoder.expect({"up", "down", "bfly", "idx"});
  return together(decoder.term(4), [mode = mode[0], to = decoder.operand(0), value = decoder.term(1),
                                    by = decoder.term(2), limits = decoder.term(3)](const Warp& warp) {
    Word values[kWarpSize];
    for (int lane = 0; lane < kWarpSize; lane++)
      values[lane] = warp[lane] == nullptr ? kPoison : warp[lane]->get(value);
    for (int lane = 0; lane < kWarpSize; lane++) {
      if (warp[lane] == nullptr) continue;
      const int distance = warp[lane]->get(by) & 31;
      const int segments = (warp[lane]->get(limits) >> 8) & 31;
      const int bound = (lane & segments) | (warp[lane]->get(limits) & 31 & ~segments);
      const int source = mode == 'u'   ? lane - distance
                         : mode == 'd' ? lane + distance
                         : mode == 'b' ? lane ^ distance
                                       : (lane & segments) | (distance & ~segments);
      const bool isValid = mode == 'u' ? source >= bound : source <= bound;
      warp[lane]->set(to[0], values[isValid ? source : lane]);
      if (to.size() > 1) warp[lane]->set(to[1], isValid ? 1 : 0);
    }
  });
}

Instruction decodeVote(Decoder& decoder) {
  decoder.expect({"sync"});
  decoder.takeType();
  const std::string mode = decoder.expect({"all", "any", "ballot"});
  return together(decoder.term(2), [mode, to = decoder.term(0), vote = decoder.term(1)](const Warp& warp) {
    Word voters = 0;
    Word ballot = 0;
    for (int lane = 0; lane < kWarpSize; lane++) {
      if (warp[lane] == nullptr) continue;
      voters |= Word{1} << lane;
      ballot |= (warp[lane]->get(vote) & 1) << lane;
    }
    for (Thread* thread : warp) {
      if (thread != nullptr)
        thread->set(to, mode == "ballot" ? ballot : (mode == "all" ? ballot == voters : ballot != 0) ? 1 : 0);
    }
  });
}

Instruction decodeReduction(Decoder& decoder) {
  decoder.expect({"sync"});
  const bool adds = decoder.expect({"add", "or"}) == "add";
  decoder.expect({"s32", "u32", "b32"});
  return together(decoder.term(2), [adds, to = decoder.term(0), value = decoder.term(1)](const Warp& warp) {
    Word all = 0;
    for (const Thread* lane : warp) {
      if (lane != nullptr) all = adds ? all + lane->get(value) : all | lane->get(value);
    }
    for (Thread* lane : warp) {
      if (lane != nullptr) lane->set(to, all);
    }
  });
}

// Lane 8 i + r names row r of matrix i, of 16 bytes. Four lanes share each row.
Instruction decodeLoadMatrix(Decoder& decoder) {
  for (const char* modifier : {"sync", "aligned", "m8n8", "shared", "b16"}) decoder.expect({modifier});
  const std::size_t count = decoder.expect({"x1", "x2", "x4"})[1] - '0';
  return together(kWholeWarp, [to = decoder.operand(0, count), address = decoder.term(1)](const Warp& warp) {
    requireWhole(warp);
    std::uint32_t rows[kWarpSize][4];
    for (std::size_t row = 0; row < 8 * to.size(); row++)
      warp[row]->load({Space::kShared}, warp[row]->get(address), rows[row], 16);
    for (std::size_t matrix = 0; matrix < to.size(); matrix++) {
      for (int lane = 0; lane < kWarpSize; lane++) warp[lane]->set(to[matrix], rows[8 * matrix + lane / 4][lane % 4]);
    }
  });
}

// D = A B + C for 16 rows and 8 columns. Lanes 4 g to 4 g + 3 hold rows g and g + 8 of A, C and D, and column g of B.
// Along the depth, the four lanes take a register each, and then a second one.
Instruction decodeMatrixProduct(Decoder& decoder) {
  for (const char* modifier : {"sync", "aligned", "row", "col", "s32", "s32"}) decoder.expect({modifier});
  const bool saturates = decoder.take("satfinite");
  const bool narrow = decoder.expect({"m16n8k32", "m16n8k64"}) == "m16n8k64";
  const auto takeElement = [&] {
    return Type{(narrow ? decoder.expect({"s4", "u4"}) : decoder.expect({"s8", "u8"}))[0], narrow ? 4 : 8};
  };
  const Type left = takeElement();
  const Type right = takeElement();
  return together(kWholeWarp, [=, d = decoder.operand(0, 4), a = decoder.operand(1, 4), b = decoder.operand(2, 2),
                               c = decoder.operand(3, 4)](const Warp& warp) {
    requireWhole(warp);
    const std::size_t perRegister = 32 / left.bits;
    const std::size_t depth = 8 * perRegister;
    std::int16_t rows[16][64];
    std::int16_t columns[8][64];
    for (std::size_t lane = 0; lane < kWarpSize; lane++) {
      const auto spread = [&](Type type, const Term& from, std::int16_t* to, std::size_t half) {
        const Word packed = warp[lane]->get(from);
        for (std::size_t i = 0; i < perRegister; i++)
          to[(4 * half + lane % 4) * perRegister + i] = type.extended(packed >> (i * type.bits));
      };
      for (std::size_t i = 0; i < 4; i++) spread(left, a[i], rows[lane / 4 + i % 2 * 8], i / 2);
      for (std::size_t i = 0; i < 2; i++) spread(right, b[i], columns[lane / 4], i);
    }
    for (std::size_t lane = 0; lane < kWarpSize; lane++) {
      Word sums[4];
      for (std::size_t i = 0; i < 4; i++) {
        const std::int16_t* row = rows[lane / 4 + i / 2 * 8];
        const std::int64_t sum = std::int64_t{static_cast<std::int32_t>(warp[lane]->get(c[i]))} +
                                 std::inner_product(row, row + depth, columns[lane % 4 * 2 + i % 2], 0);
        sums[i] = saturates ? std::clamp<std::int64_t>(sum, INT32_MIN, INT32_MAX) : sum;
      }
      for (std::size_t i = 0; i < 4; i++) warp[lane]->set(d[i], sums[i]);
    }
  });
}

}  // namespace

Instruction decodeCooperative(Decoder& decoder) {
  const std::string& name = decoder.name();
  if (name == "bra") {
    decoder.take("uni");
    return {[target = decoder.term(0).constant](Thread& thread) { thread.next = target; }, true};
  }
  if (name == "ret" || name == "exit") return {[](Thread& thread) { thread.wait = Wait::kExited; }, true};
  if (name == "trap") return {[](Thread& /*thread*/) { throw Fault("a trap"); }};
  if (name == "nanosleep" || name == "membar") {
    decoder.expect({"u32", "cta", "gl", "sys"});
    return {[](Thread& thread) { thread.wait = Wait::kOthers; }, true};
  }
  if (name == "bar") return decodeBarrier(decoder);
  if (name == "shfl") return decodeShuffle(decoder);
  if (name == "vote") return decodeVote(decoder);
  if (name == "redux") return decodeReduction(decoder);
  if (name == "ldmatrix") return decodeLoadMatrix(decoder);
  if (name == "mma") return decodeMatrixProduct(decoder);
  return {};
}

}  // namespace ptx
