// Moves between registers and memory, atomics, and asynchronous copies.
#include <bit>

#include "test/cuda/interpreter/instructions.h"

namespace ptx {
namespace {

Space takeSpace(Decoder& decoder) {
  const std::string name = decoder.takeAny({"global", "const", "shared", "local", "param"});
  if (name.empty()) return Space::kGeneric;
  return name == "shared"  ? Space::kShared
         : name == "local" ? Space::kLocal
         : name == "param" ? Space::kParameter
                           : Space::kGlobal;
}

// One thread runs at a time, so every order of memory operations holds, and caches change nothing.
Access takeAccess(Decoder& decoder) {
  const bool mayRace = !decoder.takeAny({"volatile", "relaxed", "acquire", "release", "acq_rel"}).empty();
  decoder.takeAny({"cta", "gpu", "sys"});
  decoder.takeAny({"nc", "ca", "cg", "cs"});
  decoder.takeAny({"L2::64B", "L2::128B", "L2::256B"});
  return {takeSpace(decoder), mayRace};
}

template <class Element, std::size_t kCount>
Instruction loadOrStore(Decoder& decoder, Access access, Type type) {
  const bool loads = decoder.name() == "ld";
  std::array<Term, kCount> values;
  std::ranges::copy(decoder.operand(loads ? 0 : 1, kCount), values.begin());
  const auto transfer = [=, address = decoder.term(loads ? 1 : 0)](Thread& thread) {
    Element elements[kCount];
    if (loads) {
      thread.load(access, thread.get(address), elements, sizeof(elements));
      for (std::size_t i = 0; i < kCount; i++) thread.set(values[i], type.extended(elements[i]));
      // It may be waiting for another thread's store.
      if (access.mayRace) thread.wait = Wait::kOthers;
    } else {
      for (std::size_t i = 0; i < kCount; i++) elements[i] = thread.get(values[i]);
      thread.store(access, thread.get(address), elements, sizeof(elements));
    }
  };
  Instruction instruction(transfer, access.mayRace);
  if (access.space != Space::kParameter || decoder.term(loads ? 1 : 0).slot != kZeroSlot) return instruction;
  instruction.runWhole = [=](Thread& first) {
    transfer(first);
    for (const Term& value : values) std::fill_n(first.row(value), kWarpSize, *first.row(value));
  };
  return instruction;
}

Instruction decodeLoadOrStore(Decoder& decoder) {
  const Access access = takeAccess(decoder);
  const std::string vector = decoder.takeAny({"v2", "v4"});
  const Type type = decoder.takeType();
  const auto of = [&]<class Element>(Element /*zero*/) {
    return (vector.empty()   ? loadOrStore<Element, 1>
            : vector == "v2" ? loadOrStore<Element, 2>
                             : loadOrStore<Element, 4>)(decoder, access, type);
  };
  return type.bits == 64   ? of(Word{})
         : type.bits == 32 ? of(std::uint32_t{})
         : type.bits == 16 ? of(std::uint16_t{})
                           : of(std::uint8_t{});
}

std::function<Word(Word, Word, Word)> atomicFunction(const std::string& name, Type type) {
  if (name == "add" && type.isFloat() && type.bits == 32) {
    return [](std::uint32_t old, std::uint32_t b, Word /*c*/) {
      return std::bit_cast<std::uint32_t>(std::bit_cast<float>(old) + std::bit_cast<float>(b));
    };
  }
  if (type.isFloat()) Decoder::reject();
  return [=](Word old, Word b, Word c) {
    if (name == "cas") return old == type.truncated(b) ? c : old;
    if (name == "inc") return type.isLess(old, b) ? old + 1 : 0;
    if (name == "min" || name == "max") return type.isLess(old, b) == (name == "min") ? old : b;
    return name == "add" ? old + b : name == "and" ? old & b : name == "or" ? old | b : name == "xor" ? old ^ b : b;
  };
}

Instruction decodeAtomic(Decoder& decoder) {
  const Access access{takeAccess(decoder).space, true};
  const std::string name = decoder.expect({"add", "inc", "min", "max", "and", "or", "xor", "exch", "cas"});
  const Type type = decoder.takeType();
  const std::size_t first = decoder.name() == "atom" ? 1 : 0;
  return {[=, function = atomicFunction(name, type), to = decoder.term(0), address = decoder.term(first),
           b = decoder.term(first + 1), c = name == "cas" ? decoder.term(3) : Term{}](Thread& thread) {
            Word old = 0;
            thread.load(access, thread.get(address), &old, type.bits / 8);
            const Word changed = function(old, thread.get(b), thread.get(c));
            thread.store(access, thread.get(address), &changed, type.bits / 8);
            if (first == 1) thread.set(to, old);
            thread.wait = Wait::kOthers;
          },
          true};
}

// `{a, b}` on either side packs or unpacks, lowest first.
Instruction decodeMove(Decoder& decoder) {
  const Type type = decoder.takeType();
  if (decoder.operand(0).size() + decoder.operand(1).size() == 2) return decoder.compute<1>(std::identity());
  return {[type, to = decoder.operand(0), from = decoder.operand(1)](Thread& thread) {
    Word whole = 0;
    const Type part{'b', type.bits / static_cast<int>(from.size())};
    for (std::size_t i = 0; i < from.size(); i++) whole |= part.truncated(thread.get(from[i])) << (i * part.bits);
    for (std::size_t i = 0; i < to.size(); i++) thread.set(to[i], whole >> (i * type.bits / to.size()));
  }};
}

Instruction decodeAddressConversion(Decoder& decoder) {
  const bool fromGeneric = decoder.take("to");
  const Space space = takeSpace(decoder);
  if (!decoder.take("u64") || space == Space::kGeneric) Decoder::reject();
  const Word window = space == Space::kGlobal ? 0 : windowOf(space);
  return decoder.compute<1>([=](Word address) { return fromGeneric ? address - window : address + window; });
}

// A copy may land at any time up to its wait. So its target is poisoned when it starts, and filled only then.
void finishCopies(Thread& thread, std::size_t groupsLeft) {
  for (; thread.copies.size() > groupsLeft; thread.copies.erase(thread.copies.begin())) {
    for (const AsyncCopy& copy : thread.copies.front()) {
      std::uint8_t bytes[16] = {};
      if (copy.given > 0) std::memcpy(bytes, thread.block->global.at(copy.from, copy.given, copy.size), copy.given);
      thread.store({.space = Space::kShared, .isCounted = false}, copy.to, bytes, copy.size);
    }
  }
}

Instruction decodeAsyncCopy(Decoder& decoder) {
  decoder.expect({"async"});
  if (decoder.take("commit_group"))
    return {[](Thread& thread) { thread.copies.push_back(std::exchange(thread.uncommitted, {})); }};
  if (decoder.take("wait_group"))
    return {[left = decoder.term(0).constant](Thread& thread) { finishCopies(thread, left); }};
  if (decoder.take("wait_all")) {
    return {[](Thread& thread) {
      thread.copies.push_back(std::exchange(thread.uncommitted, {}));
      finishCopies(thread, 0);
    }};
  }
  decoder.expect({"shared"});
  const Word size = decoder.term(2).constant;
  if (takeAccess(decoder).space != Space::kGlobal || size > 16) Decoder::reject();
  return {[size, to = decoder.term(0), from = decoder.term(1),
           given = decoder.term(decoder.operandCount() - 1)](Thread& thread) {
    const AsyncCopy copy{thread.get(to), thread.get(from), size, static_cast<std::uint32_t>(thread.get(given))};
    require(copy.given <= size, "an asynchronous copy of more than its size");
    if (copy.given > 0) {
      thread.block->global.at(copy.from, copy.given, size);
      thread.count({Space::kGlobal}, false, copy.from, copy.given);
    }
    const Word poison[] = {kPoison, kPoison};
    thread.store({Space::kShared}, copy.to, poison, size);
    thread.uncommitted.push_back(copy);
  }};
}

}  // namespace

Instruction decodeTransfer(Decoder& decoder) {
  const std::string& name = decoder.name();
  if (name == "ld" || name == "st") return decodeLoadOrStore(decoder);
  if (name == "atom" || name == "red") return decodeAtomic(decoder);
  if (name == "mov") return decodeMove(decoder);
  if (name == "cvta") return decodeAddressConversion(decoder);
  if (name == "cp") return decodeAsyncCopy(decoder);
  if (name != "selp") return {};
  decoder.takeType();
  return decoder.compute<3>([](Word a, Word b, Word which) { return (which & 1) != 0 ? a : b; });
}

}  // namespace ptx
