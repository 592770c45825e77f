// Where the values of a plan lie during a step.
#pragma once

#include <algorithm>

#include "lib/core/failure.h"
#include "lib/core/plan.h"

namespace lowbit {

constexpr Index kMostSlotRows = Index{1} << 24;

class Slots {
 public:
  // `memory` gets room for the slots that are not ports.
  template <class Storage>
  Slots(const Plan& plan, const Step& step, Storage& memory) : places_(plan.slotPlaces), slots_(step.ports) {
    Index floats = 0;
    for (Index slot = plan.ports; slot < std::ssize(plan.slotWidths); slot++) {
      const Index width = plan.slotWidths[slot];
      slots_.push_back({nullptr, step.rows * places_[slot], width, spreadStride(width, sizeof(float))});
      require(slots_.back().rows <= kMostSlotRows, "fewer pictures in a step");
      floats += slots_.back().rows * slots_.back().stride;
    }
    auto* next = memory.template reserve<float>(floats);
    for (Index slot = plan.ports; slot < std::ssize(slots_); slot++) {
      slots_[slot].data = next;
      next = slots_[slot].row(slots_[slot].rows);
    }
  }

  Matrix at(const Value& value, Index tokens) const {
    const Matrix& slot = slots_[value.slot];
    const Index rows = tokens * places_[value.slot];
    require(slot.rows >= rows, "a port with a row for each token");
    return slot.rowRange(0, rows).columnRange(value.offset, value.width);
  }

 private:
  const std::vector<Index>& places_;
  std::vector<Matrix> slots_;
};

inline std::vector<std::int32_t> indicesOf(const EmbedOp& op, const Step& step) {
  if (op.index == EmbedIndex::kToken) return step.tokens;
  if (op.index == EmbedIndex::kType) return step.types.empty() ? std::vector<std::int32_t>(step.rows) : step.types;
  if (op.padToken < 0) return step.positions;
  require(std::ssize(step.tokens) == step.rows, "a token for each row");
  std::vector<std::int32_t> positions;
  for (const Segment& segment : step.segments) {
    Index last = op.padToken + segment.firstPosition;
    for (Index row = segment.firstRow; row < segment.firstRow + segment.rows; row++)
      positions.push_back(static_cast<std::int32_t>(step.tokens[row] == op.padToken ? op.padToken : ++last));
  }
  return positions;
}

inline void checkIndices(const EmbedOp& op, const std::vector<std::int32_t>& indices, Index rows) {
  const auto isInside = [&](Index index) { return index >= 0 && index < op.table.rows; };
  require(std::ssize(indices) == rows && std::all_of(indices.begin(), indices.end(), isInside),
          "one index inside the embedding table for each row");
}

}  // namespace lowbit
