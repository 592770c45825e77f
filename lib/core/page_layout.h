// Shares out the cache's pages among the operations of a plan.
#pragma once

#include "lib/core/plan.h"

namespace lowbit {

// Fills the plan's layout, and each operation's place in it. `owners` has an entry for each attention: the index among
// them of the one whose keys and values it reads, which is its own or an earlier one.
void layOutPages(Plan& plan, const std::vector<Index>& owners);

inline float* stateOf(const PageLayout& layout, const Step& step, const Segment& segment, const StatePlace& place,
                      Index block) {
  const Index inFirst = (layout.pageBytes - place.usedBytes) / place.blockBytes;
  const Index inOthers = layout.pageBytes / place.blockBytes;
  const Index page = block < inFirst ? 0 : 1 + (block - inFirst) / inOthers;
  const Index offset =
      block < inFirst ? place.usedBytes + block * place.blockBytes : (block - inFirst) % inOthers * place.blockBytes;
  return reinterpret_cast<float*>(step.cache.data + segment.pages[place.firstPage + page] * layout.pageBytes + offset);
}

}  // namespace lowbit
