#pragma once

#include "test/cuda/interpreter/instructions.h"

namespace ptx {

using Extent = std::array<Word, 3>;

struct Launch {
  Extent grid;
  Extent block;
  Word dynamicBytes;
  Memory parameters{"parameter"};
};

class Program {
 public:
  // Every statement is decoded, so an unknown one fails even where no thread would reach it.
  explicit Program(const Kernel& kernel);

  // Blocks run one after another, shuffled if PTX_SHUFFLE is set. Within one, a warp runs until all its lanes have to
  // wait.
  void run(Launch& launch, GlobalMemory& global, Counters* counters) const;

 private:
  std::vector<Thread> startThreads(const Launch& launch, const Extent& blockIndex, BlockMemory& memory) const;
  void runBlock(std::vector<Thread>& threads) const;
  bool runWarp(std::span<Thread> lanes, Word& budget) const;
  std::size_t runLanes(Lanes lanes, std::size_t first, std::size_t end) const;
  bool releaseWarp(std::span<Thread> lanes, const Thread& waiting) const;

  const Kernel& kernel_;
  std::vector<Instruction> instructions_;
};

}  // namespace ptx
