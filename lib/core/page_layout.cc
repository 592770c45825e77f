#include "lib/core/page_layout.h"

#include <algorithm>
#include <limits>
#include <map>

#include "lib/core/failure.h"

namespace lowbit {
namespace {

constexpr Index kNoWindow = std::numeric_limits<std::int32_t>::max();

struct StateNeed {
  StatePlace* place;
  Index blocks;
};

Index bytesOf(const AttentionOp& op) { return op.cachedHeads() * op.cachedHeadBytes(); }

// Nothing stays of a bidirectional attention, so each may start at the front of a page.
Index windowOf(const AttentionOp& op) { return op.bidirectional ? 0 : op.window; }

// The layers of the window that needs least fill one page, and the others take several.
Index pageBytesFor(const std::vector<AttentionOp*>& writers, const std::vector<StateNeed>& states) {
  std::map<Index, Index> byWindow;
  Index bytes = 0;
  for (const AttentionOp* op : writers) {
    if (!op->bidirectional) byWindow[op->window] += bytesOf(*op);
    bytes = greater(bytes, bytesOf(*op));
  }
  const auto least = std::ranges::min_element(byWindow, {}, [](const auto& own) { return own.second; });
  if (least != byWindow.end()) bytes = greater(bytes, least->second);
  for (const StateNeed& need : states) bytes = greater(bytes, need.place->blockBytes);
  return bytes;
}

void placeKeys(PageLayout& layout, const std::vector<AttentionOp*>& writers) {
  std::vector<Index> windows;
  std::vector<Index> used;
  for (AttentionOp* op : writers) {
    const auto fits = [&](Index table) {
      return windows[table] == windowOf(*op) && used[table] + bytesOf(*op) <= layout.pageBytes;
    };
    while (op->table < std::ssize(windows) && !fits(op->table)) op->table++;
    if (op->table == std::ssize(windows)) {
      windows.push_back(windowOf(*op));
      used.push_back(0);
      layout.windows.push_back(op->bidirectional ? kNoWindow : op->window);
    }
    op->cacheOffset = used[op->table];
    if (!op->bidirectional) used[op->table] += bytesOf(*op);
  }
}

void placeStates(PageLayout& layout, const std::vector<StateNeed>& states) {
  Index used = 0;
  for (const auto& [place, blocks] : states) {
    layout.statePages = greater(layout.statePages, 1);
    *place = {place->blockBytes, layout.statePages - 1, used};
    for (Index block = 0; block < blocks; block++) {
      if (used + place->blockBytes > layout.pageBytes) {
        layout.statePages++;
        used = 0;
      }
      used += place->blockBytes;
    }
  }
}

}  // namespace

void layOutPages(Plan& plan, const std::vector<Index>& owners) {
  std::vector<AttentionOp*> attentions;
  std::vector<AttentionOp*> writers;
  std::vector<StateNeed> states;
  for (Operation& operation : plan.operations) {
    if (auto* op = std::get_if<AttentionOp>(&operation)) {
      op->isCached = !op->bidirectional && owners[attentions.size()] != std::ssize(attentions);
      attentions.push_back(op);
      if (!op->isCached) writers.push_back(op);
    }
    if (auto* op = std::get_if<ConvolveOp>(&operation)) states.push_back({&op->history, 1});
    if (auto* op = std::get_if<DeltaOp>(&operation)) states.push_back({&op->states, op->steps.width});
  }
  plan.pages.pageBytes = pageBytesFor(writers, states);
  placeKeys(plan.pages, writers);
  placeStates(plan.pages, states);
  for (std::size_t index = 0; index < attentions.size(); index++) {
    AttentionOp& op = *attentions[index];
    const AttentionOp& owner = *attentions[owners[index]];
    if (!op.isCached) continue;
    require(op.keys.width == owner.keys.width && op.headSize == owner.headSize && windowOf(op) == windowOf(owner) &&
                op.keyFormat.bits == owner.keyFormat.bits && op.valueFormat.bits == owner.valueFormat.bits,
            "one shape, window and format for shared keys and values");
    op.table = owner.table;
    op.cacheOffset = owner.cacheOffset;
  }
}

}  // namespace lowbit
