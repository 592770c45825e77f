// What an instruction can see and change.
#pragma once

#include <cstring>

#include "test/cuda/interpreter/counters.h"
#include "test/cuda/interpreter/module.h"

namespace ptx {

struct BlockMemory {
  GlobalMemory& global;
  Memory& parameters;
  RaceDetector& races;
  // Null unless the launch is traced.
  Counters* counters;
  Memory shared{"shared"};
};

// A cp.async. The bytes past `given` become zeros.
struct AsyncCopy {
  Word to;
  Word from;
  Word size;
  Word given;
};

enum class Wait : std::uint8_t { kNone, kOthers, kWarp, kBlock, kExited };

struct Access {
  Space space = Space::kGeneric;
  // Volatile and atomic accesses may race.
  bool mayRace = false;
  // An asynchronous copy counts when it starts, and not when it lands.
  bool isCounted = true;
};

struct Thread {
  BlockMemory* block = nullptr;
  int index = 0;
  // A register's copies for the lanes of a warp lie side by side.
  Word* registers = nullptr;
  Memory local{"local"};
  std::size_t next = 0;
  bool carry = false;
  Wait wait = Wait::kNone;
  // The lanes that it waits for.
  std::uint32_t members = 0;
  // The committed groups, oldest first.
  std::vector<std::vector<AsyncCopy>> copies;
  std::vector<AsyncCopy> uncommitted;

  Word* row(const Term& term) const { return registers + std::ptrdiff_t{term.slot} * kWarpSize; }

  Word get(const Term& term) const {
    const Word value = *row(term) + term.constant;
    return term.negated ? (value & 1) ^ 1 : value;
  }

  void set(const Term& term, Word value) {
    require(term.slot != kZeroSlot, "a result that goes to a constant");
    *row(term) = value;
  }

  // Addresses must be multiples of the size.
  void load(Access access, Word address, void* to, Word size) {
    std::memcpy(to, locate(access.space, address, size), size);
    count(access, false, address, size);
    if (access.space == Space::kShared && !access.mayRace) block->races.read(index, address, size);
  }

  void store(Access access, Word address, const void* from, Word size) {
    std::uint8_t* to = locate(access.space, address, size);
    require(access.space != Space::kParameter, "a store to a kernel's parameter");
    if (access.space == Space::kShared && !access.mayRace)
      block->races.write(index, address, size, std::memcmp(to, from, size) == 0);
    std::memcpy(to, from, size);
    count(access, true, address, size);
  }

  void count(Access access, bool writes, Word address, Word size) const {
    if (block->counters != nullptr && access.isCounted)
      block->counters->noteAccess(access.space, writes, index, address, size);
  }

 private:
  // Turns a generic address into one of its space.
  std::uint8_t* locate(Space& space, Word& address, Word size) {
    if (space == Space::kGeneric) {
      const Word window = address / kWindowSize * kWindowSize;
      space = Space::kGlobal;
      for (const Space other : {Space::kShared, Space::kLocal, Space::kParameter}) {
        if (window == windowOf(other)) space = other;
      }
      if (space != Space::kGlobal) address -= window;
    }
    if (space == Space::kGlobal) return block->global.at(address, size, size);
    // The others are reached through 32-bit registers too, whose sums wrap.
    address = static_cast<std::uint32_t>(address);
    return (space == Space::kShared  ? block->shared
            : space == Space::kLocal ? local
                                     : block->parameters)
        .at(address, size, size);
  }
};

}  // namespace ptx
