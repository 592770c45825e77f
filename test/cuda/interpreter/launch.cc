#include "test/cuda/interpreter/launch.h"

#include <cstdlib>
#include <numeric>
#include <random>

namespace ptx {
namespace {

// For the warps of one block. Past it, a thread is taken to wait for something that will never come.
constexpr Word kMostInstructions = Word{1} << 27;

Instruction decode(const Statement& statement) {
  for (const auto family :
       {decodeCooperative, decodeTensor, decodeTransfer, decodeDouble, decodeFloat, decodeInteger}) {
    Decoder decoder(statement);
    Instruction instruction = family(decoder);
    if (instruction.run && decoder.isDone()) return instruction;
    if (instruction.run) break;
  }
  Decoder::reject();
}

// Adds the statement to a fault's message.
template <class Body>
void at(const Statement& statement, const Body& body) {
  try {
    body();
  } catch (const Fault& fault) {
    throw Fault(std::string(fault.what()) + ", at: " + statement.text);
  }
}

Word volumeOf(const Extent& extent) { return extent[0] * extent[1] * extent[2]; }

Extent placeOf(Word index, const Extent& extent) {
  return {index % extent[0], index / extent[0] % extent[1], index / extent[0] / extent[1]};
}

// They are kept from block to block, since fresh pages would cost more than most kernels. One kernel runs at a time.
std::vector<Word> registerFile;
RaceDetector races;

}  // namespace

Program::Program(const Kernel& kernel) : kernel_(kernel) {
  for (const Statement& statement : kernel.statements)
    at(statement, [&] { instructions_.push_back(decode(statement)); });
}

void Program::run(Launch& launch, GlobalMemory& global, Counters* counters) const {
  std::vector<Word> order(volumeOf(launch.grid));
  std::iota(order.begin(), order.end(), 0);
  if (const char* seed = std::getenv("PTX_SHUFFLE")) {
    static std::mt19937 random(std::stoul(seed));
    std::ranges::shuffle(order, random);
  }
  // The first block shows a register that is read before it is written.
  registerFile.assign((volumeOf(launch.block) + kWarpSize - 1) / kWarpSize * kWarpSize * kernel_.registers, kPoison);
  for (const Word index : order) {
    races.passBlockBarrier();
    BlockMemory memory{global, launch.parameters, races, counters};
    std::vector<Thread> threads = startThreads(launch, placeOf(index, launch.grid), memory);
    runBlock(threads);
  }
}

std::vector<Thread> Program::startThreads(const Launch& launch, const Extent& blockIndex, BlockMemory& memory) const {
  std::vector<Thread> threads(volumeOf(launch.block));
  const std::size_t warpWords = std::size_t{kWarpSize} * kernel_.registers;
  for (std::size_t index = 0; index < threads.size(); index++) {
    Thread& thread = threads[index];
    thread.block = &memory;
    thread.index = static_cast<int>(index);
    thread.registers = &registerFile[index / kWarpSize * warpWords + index % kWarpSize];
    // In the order of kSpecialRegisters.
    std::size_t slot = 0;
    const auto put = [&](auto... values) { ((thread.registers[kWarpSize * slot++] = values), ...); };
    for (const Extent& extent : {placeOf(index, launch.block), launch.block, blockIndex, launch.grid})
      std::apply(put, extent);
    const Word own = Word{1} << index % kWarpSize;
    put(index % kWarpSize, own, own - 1, 2 * own - 1, ~(2 * own - 1), ~(own - 1), kPoison, 0);
  }
  for (const auto& [address, variable] : kernel_.variables) {
    if (variable.space == Space::kShared) {
      memory.shared.add(address, variable.isDynamic ? launch.dynamicBytes : variable.size);
    } else {
      for (Thread& thread : threads) thread.local.add(address, variable.size);
    }
  }
  return threads;
}

// Runs lanes that stand at one instruction, up to `end` or through one that steers. Returns how many it ran.
std::size_t Program::runLanes(Lanes lanes, std::size_t first, std::size_t end) const {
  require(first < end, "a thread that runs past its kernel's end");
  Counters* counters = lanes[0]->block->counters;
  for (std::size_t index = first;; index++) {
    if (counters != nullptr) counters->noteInstruction();
    const Statement& statement = kernel_.statements[index];
    const Instruction& instruction = instructions_[index];
    const bool isLast = instruction.steers || index + 1 == end;
    if (!isLast && statement.guard.empty() && lanes.size() == kWarpSize && instruction.runWhole) {
      at(statement, [&] { instruction.runWhole(*lanes[0]); });
      continue;
    }
    Warp guarded;
    std::size_t count = 0;
    for (std::size_t lane = 0; (isLast || !statement.guard.empty()) && lane < lanes.size(); lane++) {
      lanes[lane]->next = index + 1;
      guarded[count] = lanes[lane];
      count += statement.guard.empty() ? 1 : lanes[lane]->get(statement.guard[0]) & 1;
    }
    at(statement, [&] { instruction.run(statement.guard.empty() ? lanes : Lanes(guarded.data(), count)); });
    if (counters != nullptr) counters->endAccesses();
    if (isLast) return index + 1 - first;
  }
}

// True if all the lanes that `waiting` names have arrived at its instruction or exited, and the instruction ran.
bool Program::releaseWarp(std::span<Thread> lanes, const Thread& waiting) const {
  Warp warp{};
  for (std::size_t lane = 0; lane < lanes.size(); lane++) {
    Thread& other = lanes[lane];
    if ((waiting.members >> lane & 1) == 0 || other.wait == Wait::kExited) continue;
    if (other.wait != Wait::kWarp || other.next != waiting.next || other.members != waiting.members) return false;
    warp[lane] = &other;
  }
  at(kernel_.statements[waiting.next - 1], [&] { instructions_[waiting.next - 1].runTogether(warp); });
  if (Counters* counters = waiting.block->counters) counters->endAccesses();
  for (Thread* lane : warp) {
    if (lane != nullptr) lane->wait = Wait::kNone;
  }
  return true;
}

// The lanes that are furthest behind run together, which is quick and lets the others be caught up with. Races are
// judged apart from that, so a kernel cannot rely on it. True if any lane moved.
bool Program::runWarp(std::span<Thread> lanes, Word& budget) const {
  for (Thread& lane : lanes) {
    if (lane.wait == Wait::kOthers) lane.wait = Wait::kNone;
  }
  for (bool moved = false;; moved = true) {
    Warp group;
    std::size_t count = 0;
    std::size_t first = SIZE_MAX;
    std::size_t end = instructions_.size();
    for (Thread& lane : lanes) {
      if (lane.wait != Wait::kNone) continue;
      if (lane.next != first) end = std::min(end, std::max(first, lane.next));
      if (lane.next < first) count = 0;
      first = std::min(first, lane.next);
      if (lane.next == first) group[count++] = &lane;
    }
    const auto isReleased = [&](const Thread& lane) { return lane.wait == Wait::kWarp && releaseWarp(lanes, lane); };
    if (count == 0 && std::ranges::none_of(lanes, isReleased)) return moved;
    const Word done = count == 0 ? 0 : runLanes({group.data(), count}, first, end);
    require(done <= budget, "a block that does not end");
    budget -= done;
  }
}

void Program::runBlock(std::vector<Thread>& threads) const {
  for (Word budget = kMostInstructions;;) {
    bool moved = false;
    for (std::size_t first = 0; first < threads.size(); first += kWarpSize)
      moved |= runWarp({&threads[first], std::min<std::size_t>(kWarpSize, threads.size() - first)}, budget);
    if (moved) continue;
    const auto waiting =
        std::find_if(threads.begin(), threads.end(), [](const Thread& thread) { return thread.wait != Wait::kExited; });
    if (waiting == threads.end()) return;
    at(kernel_.statements[waiting->next - 1], [&] {
      const auto hasArrived = [&](const Thread& thread) {
        return thread.wait == Wait::kBlock && thread.next == waiting->next;
      };
      require(std::all_of(threads.begin(), threads.end(), hasArrived), "a divergent barrier");
    });
    waiting->block->races.passBlockBarrier();
    for (Thread& thread : threads) thread.wait = Wait::kNone;
  }
}

}  // namespace ptx
