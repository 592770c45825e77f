// Control flow, barriers, and the instructions that a warp runs together.
#include "test/cuda/interpreter/instructions.h"

namespace ptx {
namespace {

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

}  // namespace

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
  return {};
}

}  // namespace ptx
