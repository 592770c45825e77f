// With each value w given an entry c, the best scale is sum(w c) / sum(c c), and the loss at that scale is
// sum(w w) - sum(w c)^2 / sum(c c). Nearest rounding changes an entry only where w / scale crosses a
// midpoint of the codebook, so there are at most N K assignments to try.
//
// The scale falls from infinity, where every value has the entry nearest zero. Each midpoint then meets the
// values of its sign from the largest down, and moves each one entry outward. A heap with one cursor for each
// midpoint gives the crossings in order. For w = (3, 1) and entries (0, 1, 2), with midpoints 1/2 and 3/2:
//
//   scale   6          2          2          2/3
//   c       (1, 0)     (2, 0)     (2, 1)     (2, 2)
//   gain    9          9          49/5       8             so the best scale is 7/5
//
// In this direction the sums only grow, so a codebook of wide range loses nothing to cancellation.
#include "cpu/optimal_scale.h"

#include <algorithm>
#include <cmath>
#include <vector>

namespace lowbit {
namespace {

struct Cursor {
  // The scale at which the next magnitude crosses.
  double crossing;
  const Sample* next;
  const Sample* end;
  double perMidpoint;
  // What a crossing adds to |c| and to c c.
  double gap;
  double squareGap;
};

// Restores a heap, largest first, whose top has fallen.
void sinkTop(std::vector<Cursor*>& heap) {
  Cursor* sinking = heap[0];
  std::size_t place = 0;
  for (std::size_t child = 1; child < heap.size(); child = 2 * place + 1) {
    if (child + 1 < heap.size()) child += heap[child + 1]->crossing > heap[child]->crossing ? 1 : 0;
    if (heap[child]->crossing <= sinking->crossing) break;
    heap[place] = heap[child];
    place = child;
  }
  heap[place] = sinking;
}

// The power of two that brings the largest magnitude near 1, so that no square overflows or vanishes.
int exponentOf(std::span<const double> numbers) {
  double largest = 0;
  for (const double number : numbers) largest = std::max(largest, std::abs(number));
  return largest > 0 ? std::ilogb(largest) : 0;
}

}  // namespace

double bestScale(std::span<const Sample> sorted, std::span<const double> entries) {
  std::vector<Sample> positives(sorted.rbegin(),
                                std::find_if(sorted.rbegin(), sorted.rend(), [](Sample w) { return w.value <= 0; }));
  std::vector<Sample> negatives;
  for (auto w = sorted.begin(); w != sorted.end() && w->value < 0; w++) negatives.push_back({-w->value, w->count});

  std::vector<Cursor> cursors;
  // The entries at an infinite scale. They differ where a midpoint is zero.
  double forNegatives = entries[0];
  double forOthers = entries[0];
  for (std::size_t k = 1; k < entries.size(); k++) {
    const double gap = entries[k] - entries[k - 1];
    const double midpoint = (entries[k] + entries[k - 1]) / 2;
    if (midpoint < 0) forNegatives = entries[k];
    if (midpoint <= 0) forOthers = entries[k];
    const std::vector<Sample>& side = midpoint > 0 ? positives : negatives;
    if (midpoint == 0 || side.empty()) continue;
    const double reach = std::abs(midpoint);
    cursors.push_back(
        {side[0].value * (1 / reach), side.data(), side.data() + side.size(), 1 / reach, gap, 2 * reach * gap});
  }

  double products = 0;
  double squares = 0;
  for (const Sample& w : sorted) {
    const double entry = w.value < 0 ? forNegatives : forOthers;
    products += w.count * w.value * entry;
    squares += w.count * entry * entry;
  }
  std::vector<Cursor*> heap;
  heap.reserve(cursors.size());
  for (Cursor& cursor : cursors) heap.push_back(&cursor);
  std::sort(heap.begin(), heap.end(), [](const Cursor* a, const Cursor* b) { return a->crossing > b->crossing; });

  double scale = 0;
  double bestGain = 0;
  for (;;) {
    if (products > 0 && products * products > bestGain * squares && squares > 0) {
      scale = products / squares;
      bestGain = products * scale;
    }
    if (heap.empty() || heap[0]->crossing < 0) return scale;
    Cursor& top = *heap[0];
    products += top.next->count * top.next->value * top.gap;
    squares += top.next->count * top.squareGap;
    top.crossing = ++top.next == top.end ? -1 : top.next->value * top.perMidpoint;
    sinkTop(heap);
  }
}

ScaleFit optimalScale(std::span<const double> values, std::span<const double> codebook) {
  const int valueExponent = exponentOf(values);
  const int entryExponent = exponentOf(codebook);
  std::vector<Sample> sorted(values.size());
  std::transform(values.begin(), values.end(), sorted.begin(),
                 [=](double w) { return Sample{std::ldexp(w, -valueExponent), 1}; });
  std::sort(sorted.begin(), sorted.end());
  std::vector<double> entries(codebook.size());
  std::transform(codebook.begin(), codebook.end(), entries.begin(),
                 [=](double c) { return std::ldexp(c, -entryExponent); });
  const double scale = bestScale(sorted, entries);

  // Summed afresh, since the difference of two large sums would lose a small loss.
  double loss = 0;
  std::size_t k = 0;
  for (const auto [w, count] : sorted) {
    while (k + 1 < entries.size() && 2 * w > scale * (entries[k] + entries[k + 1])) k++;
    loss += (w - scale * entries[k]) * (w - scale * entries[k]);
  }
  return {std::ldexp(scale, valueExponent - entryExponent), std::ldexp(loss, 2 * valueExponent)};
}

}  // namespace lowbit
