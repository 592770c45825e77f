// Finds accesses to shared memory that no barrier orders. Any schedule gives the same answer, so a missing barrier
// is found even where this one would have given the right result.
#pragma once

#include <utility>

#include "test/cuda/interpreter/memory.h"

namespace ptx {

constexpr int kWarpSize = 32;

class RaceDetector {
 public:
  void passBlockBarrier() { phase_++; }

  // It orders all of a warp, even if it names only some lanes.
  void passWarpBarrier(int warp) { warpEpochs_[warp]++; }

  void read(int thread, Word address, Word size) {
    forHistories(address, size, [&](History& history) {
      require(isOrdered(history.writes, thread), "a race: shared memory is read while another thread may write it");
      note(history.reads, thread);
    });
  }

  // Threads may all store the same value.
  void write(int thread, Word address, Word size, bool repeats) {
    forHistories(address, size, [&](History& history) {
      require(isOrdered(history.reads, thread), "a race: shared memory is written while another thread may read it");
      require(repeats || isOrdered(history.writes, thread), "a race: two threads write the same shared memory");
      note(history.writes, thread);
    });
  }

 private:
  // Since the last barrier of the block: the warps that made any, and the lanes in the latest epoch of the last one.
  struct Accesses {
    std::uint32_t warps = 0;
    std::uint32_t lanes = 0;
    std::uint32_t epoch = 0;
  };

  struct History {
    Accesses reads;
    Accesses writes;
  };

  // Four bytes share the first history until they are touched apart.
  struct Cell {
    Word phase = 0;
    bool isSplit = false;
    History bytes[4];
  };

  // The access is aligned, and inside a variable.
  template <class Visit>
  void forHistories(Word address, Word size, const Visit& visit) {
    if (variables_.size() <= address / kSpacing) variables_.resize(address / kSpacing + 1);
    std::vector<Cell>& cells = variables_[address / kSpacing];
    const Word first = address % kSpacing;
    if (4 * cells.size() < first + size) cells.resize((first + size + 3) / 4);
    for (Word at = first; at < first + size; at += 4) {
      Cell& cell = cells[at / 4];
      if (cell.phase != phase_) {
        cell.phase = phase_;
        cell.isSplit = false;
        cell.bytes[0] = {};
      }
      if (size < 4 && !std::exchange(cell.isSplit, true)) std::fill_n(cell.bytes + 1, 3, cell.bytes[0]);
      for (Word byte = 0; byte < (cell.isSplit ? std::min<Word>(size, 4) : 1); byte++) visit(cell.bytes[at % 4 + byte]);
    }
  }

  bool isOrdered(const Accesses& earlier, int thread) const {
    const int warp = thread / kWarpSize;
    if ((earlier.warps & ~(1U << warp)) != 0) return false;
    return earlier.epoch != warpEpochs_[warp] || (earlier.lanes & ~(1U << thread % kWarpSize)) == 0;
  }

  void note(Accesses& accesses, int thread) const {
    const int warp = thread / kWarpSize;
    const std::uint32_t lanes = accesses.epoch == warpEpochs_[warp] ? accesses.lanes : 0;
    accesses = {accesses.warps | 1U << warp, lanes | 1U << thread % kWarpSize, warpEpochs_[warp]};
  }

  std::vector<std::vector<Cell>> variables_;
  // Counts the barriers of blocks.
  Word phase_ = 1;
  std::uint32_t warpEpochs_[kWarpSize] = {};
};

}  // namespace ptx
