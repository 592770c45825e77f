#include "cuda/executor.h"

#include <algorithm>
#include <utility>

#include "cuda/placement.h"
#include "cuda/step_lists.h"
#include "lib/core/slots.h"

namespace lowbit::cuda {
namespace {

// NOLINTBEGIN(misc-no-recursion): an expert holds no experts
class Executor : StepContext {
 public:
  Executor(const StepContext& context, const Plan& plan, const Step& step)
      : StepContext(context),
        plan_(plan),
        step_(step),
        slots_(plan, step, memory.slots),
        hostPorts_(plan.ports),
        end_(firstOnCpu(plan, placement)),
        lists_(mirrors, memory.lists, host.pool, plan, step) {}

  // For an expert, whose ports are on the device already.
  Executor(const StepContext& context, const Plan& plan, const Step& step, Buffer& slots)
      : StepContext(context), plan_(plan), step_(step), slots_(plan, step, slots), end_(plan.operations.size()) {}

  void run() {
    while (next_ < end_ && rows_ > 0 && !host.abandoned) std::visit(*this, plan_.operations[next_++]);
    if (next_ == plan_.operations.size() || rows_ == 0 || host.abandoned) return;
    for (Index slot = 0; slot < std::ssize(plan_.slotWidths); slot++) sendToHost(slot);
    runOnHost(next_, plan_.operations.size());
  }

  void operator()(EmbedOp op) {
    const std::vector<std::int32_t> indices = indicesOf(op, step_);
    checkIndices(op, indices, rows_);
    op.table = mirrors.of(op.table);
    op.inverse = mirrors.of(op.inverse, op.table.columns);
    const std::int32_t* listed = op.index == EmbedIndex::kToken ? lists_.tokens() : lists_.sequences().positions;
    if (op.index == EmbedIndex::kType || op.padToken >= 0) listed = gpu.lists.upload<std::int32_t>(indices);
    embed(gpu, op, listed, to(op.output));
  }

  void operator()(NormOp op) {
    op.weight = mirrors.of(op.weight, op.size);
    op.bias = mirrors.of(op.bias, op.size);
    const Normalization job{op, from(op.input), to(op.output)};
    if (op.size != op.input.width || !feedsProduct(op.output)) return normalize(job);
    prelude_.norm = job;
  }

  void operator()(const ActivateOp& op) {
    const Gating job{op.function, op.clamped, from(op.input), op.factor.width > 0 ? from(op.factor) : Matrix{},
                     to(op.output)};
    if (!feedsProduct(op.output)) return activate(job);
    prelude_.gate = job;
  }

  void operator()(LinearOp op) {
    // The lookups that follow start first, so that they overlap with the product.
    const auto* lookup = ahead<LookupOp>(0);
    const auto feedsLookup = [&](const Projection& projection) { return projection.output.slot == lookup->input.slot; };
    if (lookup != nullptr && std::ranges::none_of(op.projections, feedsLookup)) start(*lookup);

    const Index width = op.projections.front().weights.columns;
    op.transform = mirrors.of(op.transform, width);
    op.channels = mirrors.of(op.channels, width);
    std::vector<Matrix> outputs;
    for (Projection& projection : op.projections) {
      projection.weights = mirrors.of(projection.weights);
      projection.bias = mirrors.of(projection.bias, projection.weights.rows);
      outputs.push_back(to(projection.output));
    }
    Matrix input = from(op.input);
    if (op.patches) {
      input = memory.patches.matrix(op.patches.outputRows(input.rows), width);
      takePatches(op.patches, Pooling::kNone, from(op.input), input);
    }
    runLinear(gpu, op, std::exchange(prelude_, {}), input, outputs);
  }

  void operator()(const LookupOp& op) {
    if (std::exchange(started_, nullptr) != &op) start(op);
    memory.lookup.finish(host, *op.planes, to(op.output));
  }

  void operator()(const RotateOp& op) {
    const Transform transform = mirrors.of(op.transform, greater(op.input.width, op.output.width));
    transformRows(gpu, {from(op.input), to(op.output), transform, 1, op.reverse, op.centered});
  }

  void operator()(const CopyOp& op) {
    const Matrix output = to(op.output);
    combine(op.factor, from(op.input), 1, op.accumulate ? output : Matrix{}, output);
  }

  void operator()(const AttentionOp& given) {
    requireSegments();
    for (const Segment& segment : step_.segments)
      require(given.reaches(segment.firstPosition + segment.rows), "a bias for every distance");
    AttentionOp op = given;
    if (op.distanceBias) op.distanceBias = mirrors.of(op.distanceBias);
    op.sinks = mirrors.of(op.sinks, op.heads());
    op.rotation = mirrors.of(op.rotation, op.headSize);
    runAttention(gpu, op, lists_.sequencesOf(given), step_.segments,
                 {from(op.queries), to(op.keys), to(op.values), to(op.output)});
  }

  void operator()(ConvolveOp op) {
    requireSegments();
    op.taps = mirrors.of(op.taps);
    convolve(op, lists_.sequences(), std::ssize(step_.segments), from(op.input), to(op.output));
  }

  void operator()(DeltaOp op) {
    requireSegments();
    op.logRates = mirrors.of(op.logRates, op.steps.width);
    op.stepBiases = mirrors.of(op.stepBiases, op.steps.width);
    runDeltaRule(op, lists_.sequences(), std::ssize(step_.segments),
                 {from(op.queries), from(op.keys), from(op.values), from(op.steps), from(op.strengths), to(op.output)});
  }

  void operator()(const PixelsOp& op) {
    const Matrix output = to(op.output);
    require(std::ssize(step_.pixels) == output.rows * output.columns, "the pixels of each picture");
    const Matrix sent = gpu.staged.matrix(output.rows, output.columns);
    copyInTurn(sent.data, step_.pixels.data(), 4 * std::ssize(step_.pixels));
    combine(1, sent, 0, {}, output);
  }

  void operator()(const PatchesOp& op) { takePatches(op.patches, op.pooling, from(op.input), to(op.output)); }

  void operator()(RouteOp op) {
    op.scales = mirrors.of(op.scales, op.input.width);
    route(op, from(op.input), to(op.output));
  }

  void operator()(const ExpertsOp& op) {
    if (placement.cpuExperts) return mixOnHost(op);
    memory.mixer.mix(from(op.input), from(op.weights), to(op.output), [&](Index expert, const Matrix& rows) {
      const Step step{.rows = rows.rows, .ports = {rows, rows}};
      Executor(*this, op.experts[expert], step, memory.expertSlots).run();
    });
  }

  void operator()(const SelectOp& op) {
    require(rows_ == step_.rows, "rows to be selected once");
    const Sequences& sequences = lists_.sequences();
    const Index kept = sequences.keptCount;
    for (const Value& value : op.values) {
      if (kept > 0 && kept < rows_) keepRows(to(value), sequences.keptRows, kept);
    }
    rows_ = kept;
  }

 private:
  Matrix at(const Value& value, Use use) const {
    const Matrix matrix = slots_.at(value, rows_);
    return value.slot < hostPorts_ ? mirrors.of(matrix, use) : matrix;
  }

  Matrix from(const Value& value) const { return at(value, Use::kRead); }
  Matrix to(const Value& value) const { return at(value, Use::kWrite); }

  template <class Op>
  const Op* ahead(std::size_t skipped) const {
    return next_ + skipped < end_ ? std::get_if<Op>(&plan_.operations[next_ + skipped]) : nullptr;
  }

  // Whether the kernel that prepares the next operation's input can work this value out first.
  bool feedsProduct(const Value& value) const {
    const auto* product = ahead<LinearOp>(0);
    if (product == nullptr || product->patches || product->pyramids.size > 0 || ahead<LookupOp>(1) != nullptr)
      return false;
    const Value& read = product->input;
    return read.slot == value.slot && read.offset == value.offset && read.width == value.width;
  }

  void requireSegments() const {
    require(rows_ == step_.rows && !step_.segments.empty(), "tokens to be mixed on whole segments");
  }

  void start(const LookupOp& op) {
    memory.lookup.start(gpu, *op.planes, mirrors.of(op.transform, op.input.width), from(op.input));
    started_ = &op;
  }

  void copySlot(Index slot, bool toHost) const {
    const Value whole{slot, 0, plan_.slotWidths[slot]};
    const Matrix own = slots_.at(whole, rows_);
    float* other = Slots(plan_, step_, memory.hostSlots).at(whole, rows_).data;
    copyInTurn(toHost ? other : own.data, toHost ? own.data : other, 4 * own.rows * own.stride);
  }

  void sendToHost(Index slot) const { slot < hostPorts_ ? mirrors.yield(step_.ports[slot]) : copySlot(slot, true); }

  void runOnHost(std::size_t first, std::size_t end) const {
    waitForDevice();
    host.runOperations(plan_, step_, {first, end, rows_}, memory.hostSlots);
  }

  void mixOnHost(const ExpertsOp& op) const {
    sendToHost(op.input.slot);
    sendToHost(op.weights.slot);
    if (op.output.slot < hostPorts_) sendToHost(op.output.slot);
    runOnHost(next_ - 1, next_);
    if (op.output.slot >= hostPorts_) copySlot(op.output.slot, false);
  }

  const Plan& plan_;
  const Step& step_;
  Slots slots_;
  Index rows_ = step_.rows;
  // The slots that are given by their addresses on the host.
  Index hostPorts_ = 0;
  std::size_t next_ = 0;
  std::size_t end_;
  StepLists lists_;
  Prelude prelude_;
  const LookupOp* started_ = nullptr;
};
// NOLINTEND(misc-no-recursion)

}  // namespace

void runPlan(const StepContext& context, const Plan& plan, const Step& step) { Executor(context, plan, step).run(); }

}  // namespace lowbit::cuda
