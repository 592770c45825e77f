#include "cuda/step_lists.h"

#include <algorithm>
#include <bit>

#include "lib/core/rotary_table.h"

namespace lowbit::cuda {
namespace {

using List = std::vector<std::int32_t>;

// The host makes the tables, so that both back ends turn by the same bits.
List anglesOf(ThreadPool& pool, const Plan& plan, const Step& step, std::map<const AttentionOp*, Index>& firsts) {
  List angles;
  std::map<const float*, std::pair<RotaryTable, Index>> tables;
  for (const Operation& operation : plan.operations) {
    const auto* op = std::get_if<AttentionOp>(&operation);
    if (op == nullptr || op->frequencies == nullptr || step.segments.empty()) continue;
    auto& [table, first] = tables[op->frequencies];
    if (table.prepare(pool, *op, step)) {
      first = std::ssize(angles);
      for (const float value : table.all()) angles.push_back(std::bit_cast<std::int32_t>(value));
    }
    firsts[op] = first;
  }
  return angles;
}

}  // namespace

StepLists::StepLists(Mirrors& mirrors, Buffer& memory, ThreadPool& pool, const Plan& plan, const Step& step) {
  List firstRows{0};
  List ends;
  List firstPages;
  List statePages;
  List pages;
  for (const Segment& segment : step.segments) {
    const Index end = segment.firstPosition + segment.rows;
    firstRows.push_back(static_cast<std::int32_t>(segment.firstRow + segment.rows));
    ends.insert(ends.end(), segment.rows, static_cast<std::int32_t>(end));
    firstPages.insert(firstPages.end(), segment.rows, static_cast<std::int32_t>(tablePages_));
    statePages.insert(statePages.end(), segment.pages.begin(), segment.pages.begin() + plan.pages.statePages);
    tablePages_ += ceilDiv(end, kPageTokens);
  }
  for (Index table = 0; table < std::ssize(plan.pages.windows); table++) {
    for (const Segment& segment : step.segments) {
      for (Index position = 0; position < segment.firstPosition + segment.rows; position += kPageTokens)
        pages.push_back(segment.pages[plan.pages.indexOf(table, position)]);
    }
  }
  List isKept(step.segments.empty() ? 0 : step.rows);
  for (const Index row : step.keptRows) {
    if (row < std::ssize(isKept)) isKept[row] = 1;
  }
  const List angles = anglesOf(pool, plan, step, firstAngles_);
  const std::int32_t* angleBits = nullptr;
  // The pages come last, so that a sequence's growth moves no other list, and a graph's arguments stay as they are.
  const std::pair<const List&, const std::int32_t*&> lists[] = {{step.tokens, tokens_},
                                                                {step.positions, sequences_.positions},
                                                                {step.keptRows, sequences_.keptRows},
                                                                {isKept, sequences_.isKept},
                                                                {firstRows, sequences_.firstRows},
                                                                {ends, sequences_.ends},
                                                                {firstPages, sequences_.firstPages},
                                                                {statePages, sequences_.statePages},
                                                                {angles, angleBits},
                                                                {pages, sequences_.pages}};
  List all;
  for (const auto& [list, place] : lists) all.insert(all.end(), list.begin(), list.end());
  if (step.tokens.empty() && step.segments.empty() && step.keptRows.empty()) all.clear();
  memory.reserve<std::int32_t>(roundUp(std::ssize(all), 1 << 14));
  const std::int32_t* next = memory.upload<std::int32_t>(all);
  for (const auto& [list, place] : lists) {
    place = next;
    next += all.empty() ? 0 : list.size();
  }
  angles_ = reinterpret_cast<const float*>(angleBits);
  sequences_.keptCount = std::ssize(step.keptRows);
  sequences_.stateCount = plan.pages.statePages;
  sequences_.pageBytes = plan.pages.pageBytes;
  pages.insert(pages.end(), statePages.begin(), statePages.end());
  if (!pages.empty())
    sequences_.cache = mirrors.of(step.cache.data, (std::ranges::max(pages) + 1) * sequences_.pageBytes, Use::kOwn);
}

Sequences StepLists::sequencesOf(const AttentionOp& op) const {
  Sequences own = sequences_;
  own.pages += op.table * tablePages_;
  if (op.frequencies != nullptr) own.angles = angles_ + firstAngles_.at(&op);
  return own;
}

}  // namespace lowbit::cuda
