// Decodes statements. A decoder takes the modifiers that it knows, and one that is left over makes the statement
// unknown: nothing is ever run with a meaning that was only guessed.
#pragma once

#include <algorithm>
#include <functional>
#include <initializer_list>
#include <span>

#include "test/cuda/interpreter/thread.h"

namespace ptx {

// A lane that does not take part is null.
using Warp = std::array<Thread*, kWarpSize>;

using Lanes = std::span<Thread* const>;

struct Instruction {
  Instruction() = default;

  // Each thread runs `body`. For the instructions of a warp, it only starts the wait.
  template <std::invocable<Thread&> Body>
  Instruction(const Body& body, bool changesCourse = false)
      : run([body](Lanes lanes) {
          // The compiler keeps a local copy in registers, since no store can reach it.
          std::conditional_t<std::is_trivially_copyable_v<Body>, const Body, const Body&> own = body;
          for (Thread* thread : lanes) own(*thread);
        }),
        steers(changesCourse) {}

  std::function<void(Lanes)> run;
  // If it has this, a quicker way to run all 32 lanes, given the first.
  std::function<void(Thread&)> runWhole;
  // Runs once all the members have arrived.
  std::function<void(const Warp&)> runTogether;
  // Whether it may change a thread's `next` or `wait`.
  bool steers = false;
};

struct Type {
  // b, u, s, f, or p for a predicate.
  char kind = 'b';
  int bits = 0;

  bool isFloat() const { return kind == 'f'; }
  Word truncated(Word value) const { return bits == 64 ? value : value & ((Word{1} << bits) - 1); }
  // To 64 bits, by its sign if it has one.
  Word extended(Word value) const {
    return kind == 's' ? static_cast<std::int64_t>(value << (64 - bits)) >> (64 - bits) : truncated(value);
  }
  bool isLess(Word a, Word b) const {
    return kind == 's' ? static_cast<std::int64_t>(extended(a)) < static_cast<std::int64_t>(extended(b))
                       : truncated(a) < truncated(b);
  }
};

class Decoder {
 public:
  explicit Decoder(const Statement& statement)
      : statement_(statement), left_(statement.opcode.begin() + 1, statement.opcode.end()) {}

  const std::string& name() const { return statement_.opcode[0]; }
  bool isDone() const { return left_.empty(); }
  bool has(std::string_view modifier) const { return std::find(left_.begin(), left_.end(), modifier) != left_.end(); }
  [[noreturn]] static void reject() { throw Fault("an unknown instruction"); }

  // The first of its modifiers that is among these, or nothing.
  std::string takeAny(std::initializer_list<std::string_view> known) {
    const auto found = std::find_first_of(left_.begin(), left_.end(), known.begin(), known.end());
    if (found == left_.end()) return "";
    std::string taken = *found;
    left_.erase(found);
    return taken;
  }

  bool take(std::string_view modifier) { return !takeAny({modifier}).empty(); }

  std::string expect(std::initializer_list<std::string_view> known) {
    std::string taken = takeAny(known);
    if (taken.empty()) reject();
    return taken;
  }

  Type takeType() {
    const std::string type =
        expect({"pred", "b8", "b16", "b32", "b64", "u8", "u16", "u32", "u64", "s8", "s16", "s32", "s64", "f32", "f64"});
    return {type[0], type == "pred" ? 1 : std::stoi(type.substr(1))};
  }

  std::size_t operandCount() const { return statement_.operands.size(); }

  const Operand& operand(std::size_t index) const {
    if (index >= operandCount()) reject();
    return statement_.operands[index];
  }

  const Operand& operand(std::size_t index, std::size_t terms) const {
    if (operand(index).size() != terms) reject();
    return operand(index);
  }

  Term term(std::size_t index) const { return operand(index, 1)[0]; }

  // first operand = function(the others), of which there are kInputs.
  template <std::size_t kInputs, class Function>
  Instruction compute(Function function) const {
    if (operandCount() != kInputs + 1) reject();
    return [&]<std::size_t... kIndex>(std::index_sequence<kIndex...>) -> Instruction {
      const Term result = term(0);
      const std::array inputs{term(kIndex + 1)...};
      Instruction instruction([=](Thread& thread) { thread.set(result, function(thread.get(inputs[kIndex])...)); });
      if (result.slot == kZeroSlot || (inputs[kIndex].negated || ...)) return instruction;
      instruction.runWhole = [=](Thread& first) {
        const Function own = function;
        const Word* rows[] = {first.row(inputs[kIndex])...};
        const Word constants[] = {inputs[kIndex].constant...};
        Word results[kWarpSize];
        for (int lane = 0; lane < kWarpSize; lane++) results[lane] = own(rows[kIndex][lane] + constants[kIndex]...);
        std::memcpy(first.row(result), results, sizeof(results));
      };
      return instruction;
    }(std::make_index_sequence<kInputs>{});
  }

 private:
  const Statement& statement_;
  std::vector<std::string> left_;
};

// Waits for the lanes that `members` names, and then runs once for them all.
Instruction together(Term members, std::function<void(const Warp&)> run);

// Each gives an instruction that cannot run if the statement is not of its family.
Instruction decodeInteger(Decoder& decoder);
Instruction decodeFloat(Decoder& decoder);
Instruction decodeDouble(Decoder& decoder);
Instruction decodeTransfer(Decoder& decoder);
Instruction decodeCooperative(Decoder& decoder);
Instruction decodeTensor(Decoder& decoder);

}  // namespace ptx
