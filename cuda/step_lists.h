// All that kernels need to know of a step, sent in one copy before its first launch.
#pragma once

#include <map>

#include "cuda/kernels.h"
#include "cuda/mirrors.h"
#include "lib/core/thread_pool.h"

namespace lowbit::cuda {

class StepLists {
 public:
  StepLists() = default;
  StepLists(Mirrors& mirrors, Buffer& memory, ThreadPool& pool, const Plan& plan, const Step& step);

  const std::int32_t* tokens() const { return tokens_; }
  const Sequences& sequences() const { return sequences_; }
  // With the operation's own page table and angles.
  Sequences sequencesOf(const AttentionOp& op) const;

 private:
  const std::int32_t* tokens_ = nullptr;
  Sequences sequences_;
  // Of each page table, for all the sequences. The tables follow one another.
  Index tablePages_ = 0;
  const float* angles_ = nullptr;
  // Where an operation's angles start. Most share them.
  std::map<const AttentionOp*, Index> firstAngles_;
};

}  // namespace lowbit::cuda
