#include "cpu/executor.h"

#include <cstring>

#include "cpu/attention.h"
#include "cpu/linear.h"
#include "lib/failure.h"

namespace lowbit {
namespace {

class Executor {
 public:
  Executor(Backend& backend, const Plan& plan, const Step& step)
      : backend_(backend), kernels_(backend.kernels), plan_(plan), step_(step), rows_(step.rows), slots_(step.ports) {
    Index floatsPerRow = 0;
    for (Index slot = plan.ports; slot < std::ssize(plan.slotWidths); slot++) {
      const Index width = plan.slotWidths[slot];
      slots_.push_back({nullptr, rows_, width, spreadStride(width, sizeof(float))});
      floatsPerRow += slots_.back().stride;
    }
    auto* next = backend.slots.reserve<float>(floatsPerRow * rows_);
    for (Index slot = plan.ports; slot < std::ssize(slots_); slot++) {
      slots_[slot].data = next;
      next = slots_[slot].row(rows_);
    }
  }

  void run() {
    while (next_ < plan_.operations.size() && rows_ > 0 && !backend_.abandoned)
      std::visit(*this, plan_.operations[next_++]);
  }

  void operator()(const EmbedOp& op) {
    if (op.index == EmbedIndex::kZero) {
      runEmbed(backend_, op, std::vector<std::int32_t>(rows_), at(op.output));
    } else {
      runEmbed(backend_, op, op.index == EmbedIndex::kPosition ? step_.positions : step_.tokens, at(op.output));
    }
  }

  void operator()(const NormOp& op) {
    const Matrix input = at(op.input);
    const Matrix output = at(op.output);
    backend_.pool.forRows(rows_, input.columns, [&](Index row, int /*thread*/) {
      for (Index first = 0; first < input.columns; first += op.size) {
        kernels_.normalize(op, input.row(row) + first, output.row(row) + first);
      }
    });
  }

  void operator()(const LinearOp& op) {
    outputs_.clear();
    for (const Projection& projection : op.projections) outputs_.push_back(at(projection.output));
    const LinearOp* following = nullptr;
    for (std::size_t i = next_; i < plan_.operations.size() && following == nullptr; i++) {
      following = std::get_if<LinearOp>(&plan_.operations[i]);
    }
    runLinear(backend_, op, at(op.input), outputs_, following);
  }

  void operator()(const ActivateOp& op) {
    const Matrix input = at(op.input);
    const Matrix output = at(op.output);
    const Matrix factor = op.factor.width > 0 ? at(op.factor) : Matrix{};
    backend_.pool.forRows(rows_, input.columns, [&](Index row, int /*thread*/) {
      kernels_.activate(op.function, input.row(row), factor ? factor.row(row) : nullptr, output.row(row),
                        input.columns);
    });
  }

  void operator()(const CopyOp& op) {
    const Matrix input = at(op.input);
    const Matrix output = at(op.output);
    backend_.pool.forRows(rows_, input.columns, [&](Index row, int /*thread*/) {
      kernels_.combine(1, input.row(row), 1, op.accumulate ? output.row(row) : nullptr, output.row(row), input.columns);
    });
  }

  void operator()(const AttentionOp& op) {
    require(rows_ == step_.rows && !step_.segments.empty(), "attention to run on whole segments");
    runAttention(backend_, plan_, op, step_, {at(op.queries), at(op.keys), at(op.values), at(op.output)}, rotary_);
  }

  void operator()(const SelectOp& op) {
    require(rows_ == step_.rows, "rows to be selected once");
    const Index kept = std::ssize(step_.keptRows);
    for (const Value& value : op.values) {
      const Matrix matrix = at(value);
      for (Index row = 0; row < kept && kept < rows_; row++) {
        std::memmove(matrix.row(row), matrix.row(step_.keptRows[row]), matrix.columns * sizeof(float));
      }
    }
    rows_ = kept;
  }

 private:
  Matrix at(const Value& value) const {
    const Matrix& slot = slots_[value.slot];
    require(slot.rows >= rows_, "a port with a row for each token");
    return slot.rowRange(0, rows_).columnRange(value.offset, value.width);
  }

  Backend& backend_;
  const Kernels& kernels_;
  const Plan& plan_;
  const Step& step_;
  Index rows_;
  std::size_t next_ = 0;
  std::vector<Matrix> slots_;
  std::vector<Matrix> outputs_;
  RotaryTable rotary_;
};

}  // namespace

void runPlan(Backend& backend, const Plan& plan, const Step& step) { Executor(backend, plan, step).run(); }

}  // namespace lowbit
