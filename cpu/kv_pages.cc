#include "cpu/kv_pages.h"

#include <algorithm>

namespace lowbit {
namespace {

// Calls write(the head in the page's type, the page).
template <class Write>
void withElements(const Kernels& kernels, const CachedHead& head, float* scratch, const Write& write) {
  if (head.format.bits == 32) return write(head.values, reinterpret_cast<float*>(head.page));
  auto* halves = reinterpret_cast<Half*>(scratch);
  kernels.storeHalves(head.values, halves, head.size);
  write(halves, reinterpret_cast<Half*>(head.page));
}

// output (+)= left * the panel that starts `first` elements into a page.
void multiplyPanel(const Kernels& kernels, const PageRun& run, Index page, Index first, const Matrix& left,
                   const Matrix& output, bool accumulate) {
  const std::uint8_t* data = run.packed.pages[page];
  const auto multiply = [&]<class Element>(void (*product)(const PanelProduct<Element>&)) {
    product({left.data, left.stride, 1, reinterpret_cast<const Element*>(data) + first, left.columns, output,
             accumulate, run.packed.upcoming[page] - data});
  };
  run.format.bits == 32 ? multiply(kernels.floatProduct) : multiply(kernels.halfProduct);
}

}  // namespace

void cacheKey(const Kernels& kernels, const CachedHead& head, float* scratch) {
  if (head.format.isPacked()) return kernels.packKey(head);
  withElements(kernels, head, scratch, [&](const auto* from, auto* page) {
    for (Index i = 0; i < head.size; i++) page[i * kPageTokens + head.slot] = from[i];
  });
}

void cacheValue(const Kernels& kernels, const CachedHead& head, float* scratch) {
  if (head.format.isPacked()) return kernels.packValue(head);
  withElements(kernels, head, scratch, [&](const auto* from, auto* page) {
    for (Index i = 0; i < head.size; i += kPanelRows) {
      std::copy_n(from + i, lesser(kPanelRows, head.size - i), page + i * kPageTokens + head.slot * kPanelRows);
    }
  });
}

void scoreKeys(const Kernels& kernels, const PageRun& keys, const Matrix& queries, const PreparedRows& codes,
               const Matrix& scores) {
  if (keys.format.isPacked()) return kernels.scorePackedKeys(keys.packed, codes, scores);
  for (Index page = 0; page < keys.packed.count; page++) {
    multiplyPanel(kernels, keys, page, 0, queries, scores.columnRange(page * kPageTokens, kPageTokens), false);
  }
}

void addValues(const Kernels& kernels, const PageRun& values, const Matrix& weights, const Matrix& sums) {
  if (values.format.isPacked()) return kernels.addPackedValues(values.packed, weights, sums);
  for (Index first = 0; first < values.positions; first += kPageTokens) {
    const Matrix own = weights.columnRange(first, lesser(kPageTokens, values.positions - first));
    for (Index i = 0; i < sums.columns; i += kPanelRows) {
      multiplyPanel(kernels, values, first / kPageTokens, i * kPageTokens, own, sums.columnRange(i, kPanelRows), true);
    }
  }
}

}  // namespace lowbit
