#include "cpu/executor.h"

#include <algorithm>
#include <cstring>
#include <numeric>

#include "cpu/attention.h"
#include "cpu/experts.h"
#include "cpu/high_planes.h"
#include "cpu/linear.h"
#include "cpu/patches.h"
#include "cpu/recurrent.h"
#include "lib/core/slots.h"

namespace lowbit {
namespace {

class Executor {
 public:
  Executor(Backend& backend, const Plan& plan, const Step& step, Memory& slots)
      : backend_(backend),
        kernels_(backend.kernels),
        plan_(plan),
        step_(step),
        rows_(step.rows),
        slots_(plan, step, slots) {}

  void run() { run({0, plan_.operations.size(), step_.rows}); }

  void run(const Stretch& stretch) {
    rows_ = stretch.rows;
    for (next_ = stretch.first; next_ < stretch.end && rows_ > 0 && !backend_.abandoned;)
      std::visit(*this, plan_.operations[next_++]);
  }

  void operator()(const EmbedOp& op) { runEmbed(backend_, op, indicesOf(op, step_), at(op.output)); }

  void operator()(const NormOp& op) {
    const Matrix input = at(op.input);
    const Matrix output = at(op.output);
    backend_.pool.forRows(input.rows, input.columns, [&](Index row, int /*thread*/) {
      for (Index first = 0; first < input.columns; first += op.size) {
        kernels_.normalize(op, input.row(row) + first, output.row(row) + first);
      }
    });
  }

  void operator()(const LinearOp& op) {
    outputs_.clear();
    for (const Projection& projection : op.projections) outputs_.push_back(at(projection.output));
    if (step_.coarse && runLinearCoarsely(backend_, op, at(op.input), outputs_)) return;
    const LinearOp* following = nullptr;
    for (std::size_t i = next_; i < plan_.operations.size() && following == nullptr; i++) {
      following = std::get_if<LinearOp>(&plan_.operations[i]);
    }
    runLinear(backend_, op, at(op.input), outputs_, following);
  }

  void operator()(const LookupOp& op) { runLookup(backend_, op, at(op.input), at(op.output)); }

  void operator()(const RotateOp& op) {
    const Matrix input = at(op.input);
    const Matrix output = at(op.output);
    const Index width = greater(input.columns, output.columns);
    const auto scratch = backend_.threadScratch<float>(width + op.transform.scratchFloats());
    backend_.pool.forRows(input.rows, width, [&](Index row, int thread) {
      const float* from = input.row(row);
      const float* end = from + input.columns;
      const auto mean =
          static_cast<float>(op.centered ? std::reduce(from, end, 0.0) / static_cast<double>(input.columns) : 0);
      float* values = scratch[thread];
      std::fill(std::transform(from, end, values, [&](float value) { return value - mean; }), values + width, 0.0F);
      if (op.reverse) {
        kernels_.transformInReverse(op.transform, values, width, values + width);
      } else {
        kernels_.transform(op.transform, values, values, width, values + width);
      }
      std::copy_n(values, output.columns, output.row(row));
    });
  }

  void operator()(const ActivateOp& op) {
    const Matrix input = at(op.input);
    const Matrix output = at(op.output);
    const Matrix factor = op.factor.width > 0 ? at(op.factor) : Matrix{};
    backend_.pool.forValues(input.rows, input.columns, [&](Index row, Index first, Index count) {
      const float* factors = factor ? factor.row(row) + first : nullptr;
      if (op.clamped)
        return kernels_.clampedGate(op.clamped, input.row(row) + first, factors, output.row(row) + first, count);
      kernels_.activate(op.function, input.row(row) + first, factors, output.row(row) + first, count);
    });
  }

  void operator()(const CopyOp& op) {
    const Matrix input = at(op.input);
    const Matrix output = at(op.output);
    backend_.pool.forRows(input.rows, input.columns, [&](Index row, int /*thread*/) {
      kernels_.combine(op.factor, input.row(row), 1, op.accumulate ? output.row(row) : nullptr, output.row(row),
                       input.columns);
    });
  }

  void operator()(const AttentionOp& op) {
    requireSegments();
    runAttention(backend_, plan_, op, step_, {at(op.queries), at(op.keys), at(op.values), at(op.output)}, rotary_);
  }

  void operator()(const ConvolveOp& op) {
    requireSegments();
    runConvolution(backend_, plan_.pages, op, step_, at(op.input), at(op.output));
  }

  void operator()(const DeltaOp& op) {
    requireSegments();
    runDeltaRule(backend_, plan_.pages, op, step_,
                 {at(op.queries), at(op.keys), at(op.values), at(op.steps), at(op.strengths), at(op.output)});
  }

  void operator()(const RouteOp& op) { runRouter(backend_, op, at(op.input), at(op.output)); }

  void operator()(const ExpertsOp& op) {
    runExperts(backend_, at(op.input), at(op.weights), at(op.output), [&](Backend& own, Index expert, Matrix rows) {
      const Step step{.rows = rows.rows, .ports = {rows, rows}, .coarse = step_.coarse};
      Executor(own, op.experts[expert], step, own.expertSlots).run();
    });
  }

  void operator()(const PixelsOp& op) {
    const Matrix output = at(op.output);
    require(std::ssize(step_.pixels) == output.rows * output.columns, "the pixels of each picture");
    backend_.pool.forRows(output.rows, output.columns, [&](Index row, int /*thread*/) {
      std::copy_n(step_.pixels.data() + row * output.columns, output.columns, output.row(row));
    });
  }

  void operator()(const PatchesOp& op) { runPatches(backend_, op.patches, op.pooling, at(op.input), at(op.output)); }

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
  Matrix at(const Value& value) const { return slots_.at(value, rows_); }

  void requireSegments() const {
    require(rows_ == step_.rows && !step_.segments.empty(), "tokens to be mixed on whole segments");
  }

  Backend& backend_;
  const Kernels& kernels_;
  const Plan& plan_;
  const Step& step_;
  Index rows_;
  Slots slots_;
  std::size_t next_ = 0;
  std::vector<Matrix> outputs_;
  RotaryTable rotary_;
};

bool isEncoder(const Plan& plan) {
  return std::any_of(plan.operations.begin(), plan.operations.end(), [](const Operation& operation) {
    const auto* attention = std::get_if<AttentionOp>(&operation);
    return (attention != nullptr && attention->bidirectional) || std::holds_alternative<PixelsOp>(operation);
  });
}

Step partOf(const Plan& plan, const Step& step, const Segment* first, const Segment* end) {
  const Index firstRow = first->firstRow;
  Step part{.rows = end[-1].firstRow + end[-1].rows - firstRow, .segments = {first, end}, .cache = step.cache};
  const auto own = [&](const std::vector<std::int32_t>& ofRows) {
    return ofRows.empty() ? ofRows : std::vector(ofRows.begin() + firstRow, ofRows.begin() + firstRow + part.rows);
  };
  part.tokens = own(step.tokens);
  part.positions = own(step.positions);
  part.types = own(step.types);
  part.keptRows = own(step.keptRows);
  for (std::int32_t& row : part.keptRows) row -= static_cast<std::int32_t>(firstRow);
  const Index values = std::ssize(step.pixels) / step.rows;
  part.pixels.assign(step.pixels.begin() + firstRow * values, step.pixels.begin() + (firstRow + part.rows) * values);
  for (Segment& segment : part.segments) segment.firstRow -= firstRow;
  for (Index port = 0; port < plan.ports; port++) {
    const Index places = plan.slotPlaces[port];
    part.ports.push_back(step.ports[port].rowRange(firstRow * places, part.rows * places));
  }
  return part;
}

// An encoder's texts or pictures are short and independent. A thread that takes a few through the whole plan keeps
// their activations in its own cache, and never waits for another. Empty where the threads would not share evenly.
std::vector<Step> independentParts(const Plan& plan, const Step& step, Index threads) {
  constexpr Index kPartRows = 96;
  const bool hasPictures = !step.pixels.empty();
  const Index segments = std::ssize(step.segments);
  const Index count = hasPictures ? segments : step.rows / kPartRows / threads * threads;
  const auto isWhole = [&](const auto& list) { return list.empty() || std::ssize(list) == step.rows; };
  // A part's products would be coarse in another way.
  bool fits = std::ssize(step.pixels) % step.rows == 0 && !(hasPictures && step.coarse);
  for (Index port = 0; port < plan.ports; port++) fits &= step.ports[port].rows >= step.rows * plan.slotPlaces[port];
  const bool even = (hasPictures && segments % threads == 0) ||
                    std::all_of(step.segments.begin(), step.segments.end(),
                                [&](const Segment& segment) { return 4 * threads * segment.rows <= step.rows; });
  if (count < 2 || !fits || !even || !isWhole(step.keptRows) || !isWhole(step.tokens) || !isEncoder(plan)) return {};
  std::vector<Step> parts;
  const Segment* first = step.segments.data();
  for (const Segment& segment : step.segments) {
    const Index end = segment.firstRow + segment.rows;
    if (end * count < (std::ssize(parts) + 1) * step.rows) continue;
    parts.push_back(partOf(plan, step, first, &segment + 1));
    first = &segment + 1;
  }
  return parts;
}

}  // namespace

void runOperations(Backend& backend, const Plan& plan, const Step& step, const Stretch& stretch, Memory& slots) {
  Executor(backend, plan, step, slots).run(stretch);
}

void runPlan(Backend& backend, const Plan& plan, const Step& step) {
  const std::vector<Step> parts = independentParts(plan, step, backend.pool.threads());
  if (parts.empty()) return Executor(backend, plan, step, backend.slots).run();
  const auto& soloists = backend.soloists();
  backend.forEachThatMayThrow(std::ssize(parts), [&](Index part, int thread) {
    Executor(*soloists[thread], plan, parts[part], soloists[thread]->slots).run();
  });
}

}  // namespace lowbit
