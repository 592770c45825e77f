// PTX as nvcc writes it, with every name resolved. What a statement means is for instructions.h.
#pragma once

#include <array>
#include <string_view>

#include "test/cuda/interpreter/memory.h"

namespace ptx {

// They take the first slots of a thread's registers.
constexpr std::array<std::string_view, 20> kSpecialRegisters = {
    "%tid.x",       "%tid.y",       "%tid.z",       "%ntid.x",      "%ntid.y",   "%ntid.z", "%ctaid.x",
    "%ctaid.y",     "%ctaid.z",     "%nctaid.x",    "%nctaid.y",    "%nctaid.z", "%laneid", "%lanemask_eq",
    "%lanemask_lt", "%lanemask_le", "%lanemask_gt", "%lanemask_ge", "_",         "zero"};
// Stands in for the register of a term that has none.
constexpr int kZeroSlot = kSpecialRegisters.size() - 1;

// A register plus a constant. Either may be absent: a number, a label and a variable's address are constants.
struct Term {
  int slot = kZeroSlot;
  Word constant = 0;
  bool negated = false;
};

// One term, or several for `{a, b}` and `a|b`.
using Operand = std::vector<Term>;

struct Statement {
  // The parts between the dots.
  std::vector<std::string> opcode;
  Operand guard;
  std::vector<Operand> operands;
  std::string text;
};

struct Variable {
  Space space = Space::kGlobal;
  Word address = 0;
  Word size = 0;
  // Its size comes with the launch.
  bool isDynamic = false;
};

struct Kernel {
  std::vector<Variable> parameters;
  // The shared and local variables that it names, by address.
  std::map<Word, Variable> variables;
  int registers = kSpecialRegisters.size();
  Word mostThreads = 1024;
  std::vector<Statement> statements;
};

// The kernels, by name. Global and constant variables are placed in `global`.
std::map<std::string, Kernel> parseModule(std::string_view source, GlobalMemory& global);

}  // namespace ptx
