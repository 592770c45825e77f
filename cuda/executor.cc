#include "cuda/executor.h"

#include <algorithm>

#include "cuda/kernels.h"
#include "lib/core/rotary_table.h"
#include "lib/core/slots.h"

namespace lowbit::cuda {
namespace {

// ts/runtime/devices.ts keeps other models off the device.
constexpr const char* kHasKernel = "only operations that have a CUDA kernel";

class Executor : StepContext {
 public:
  Executor(const StepContext& context, const Plan& plan, const Step& step)
      : StepContext(context), plan_(plan), step_(step), rows_(step.rows), slots_(plan, step, memory.slots) {
    uploadIndices();
  }

  void run() {
    while (next_ < plan_.operations.size() && rows_ > 0 && !host.abandoned)
      std::visit(*this, plan_.operations[next_++]);
  }

  void operator()(EmbedOp op) {
    const std::vector<std::int32_t> indices = indicesOf(op, step_);
    checkIndices(op, indices, rows_);
    op.table = mirrors.of(op.table);
    op.inverse = mirrors.of(op.inverse, op.table.columns);
    const std::int32_t* listed = op.index == EmbedIndex::kToken ? tokens_ : sequences_.positions;
    if (op.index == EmbedIndex::kType || op.padToken >= 0) listed = gpu.upload<std::int32_t>(memory.tableRows, indices);
    embed(gpu, op, listed, to(op.output));
  }

  void operator()(NormOp op) {
    op.weight = mirrors.of(op.weight, op.size);
    op.bias = mirrors.of(op.bias, op.size);
    normalize(gpu, op, from(op.input), to(op.output));
  }

  void operator()(LinearOp op) {
    require(!op.patches, kHasKernel);
    // The lookups that follow start first, so that they overlap with the product.
    const auto* lookup = next_ < plan_.operations.size() ? std::get_if<LookupOp>(&plan_.operations[next_]) : nullptr;
    const auto feedsLookup = [&](const Projection& projection) { return projection.output.slot == lookup->input.slot; };
    if (lookup != nullptr && std::ranges::none_of(op.projections, feedsLookup)) start(*lookup);

    op.transform = mirrors.of(op.transform, op.input.width);
    op.channels = mirrors.of(op.channels, op.input.width);
    // The GPU has no integer product for block weights. Their input is rounded all the same.
    op.integerInput &= !op.projections.front().weights.format.hasBlocks();
    std::vector<Matrix> outputs;
    for (Projection& projection : op.projections) {
      projection.weights = mirrors.of(projection.weights);
      projection.bias = mirrors.of(projection.bias, projection.weights.rows);
      outputs.push_back(to(projection.output));
    }
    runLinear(gpu, op, from(op.input), outputs);
  }

  void operator()(const LookupOp& op) {
    if (started_ != &op) start(op);
    memory.lookup.finish(gpu, host, *op.planes, to(op.output));
  }

  void operator()(const RotateOp& op) {
    const Transform transform = mirrors.of(op.transform, greater(op.input.width, op.output.width));
    transformRows(gpu, {from(op.input), to(op.output), transform, 1, op.reverse, op.centered});
  }

  void operator()(const ActivateOp& op) {
    require(!op.clamped && op.function != Activation::kSigmoid, kHasKernel);
    activate(gpu, op.function, from(op.input), op.factor.width > 0 ? from(op.factor) : Matrix{}, to(op.output));
  }

  void operator()(const CopyOp& op) { copyRows(gpu, from(op.input), to(op.output), op.accumulate, op.factor); }

  void operator()(AttentionOp op) {
    require(rows_ == step_.rows && !step_.segments.empty(), "attention to run on whole segments");
    require(op.sinks == nullptr, kHasKernel);
    require(op.reaches(sequences_.longest), "a bias for every distance");
    if (op.distanceBias) op.distanceBias = mirrors.of(op.distanceBias, Use::kRead);
    // The host makes the table, so that both back ends turn by the same bits.
    if (rotary_.prepare(host.pool, op, step_)) angles_ = gpu.upload(memory.angles, rotary_.all());
    op.rotation = mirrors.of(op.rotation, op.headSize);
    Sequences own = sequences_;
    own.pages += op.table * tablePages_;
    // Keys that are cached already are written again, to the same bytes.
    runAttention(gpu, op, own, {from(op.queries), to(op.keys), to(op.values), to(op.output)}, angles_);
  }

  void operator()(const ConvolveOp& /*op*/) { require(false, kHasKernel); }
  void operator()(const DeltaOp& /*op*/) { require(false, kHasKernel); }
  void operator()(const PixelsOp& /*op*/) { require(false, kHasKernel); }
  void operator()(const PatchesOp& /*op*/) { require(false, kHasKernel); }
  void operator()(const RouteOp& /*op*/) { require(false, kHasKernel); }
  void operator()(const ExpertsOp& /*op*/) { require(false, kHasKernel); }

  void operator()(const SelectOp& op) {
    require(rows_ == step_.rows, "rows to be selected once");
    const Index kept = sequences_.keptCount;
    for (const Value& value : op.values) {
      if (kept > 0 && kept < rows_) keepRows(gpu, to(value), sequences_.keptRows, kept);
    }
    rows_ = kept;
  }

 private:
  Matrix at(const Value& value, Use use) const {
    const Matrix matrix = slots_.at(value, rows_);
    return value.slot < plan_.ports ? mirrors.of(matrix, use) : matrix;
  }

  Matrix from(const Value& value) const { return at(value, Use::kRead); }
  Matrix to(const Value& value) const { return at(value, Use::kWrite); }

  void start(const LookupOp& op) {
    memory.lookup.start(gpu, *op.planes, mirrors.of(op.transform, op.input.width), from(op.input));
    started_ = &op;
  }

  // All of the step's lists go in one copy.
  void uploadIndices() {
    std::vector<std::int32_t> ends;
    std::vector<std::int32_t> firstPages;
    std::vector<std::int32_t> pages;
    for (const Segment& segment : step_.segments) {
      const Index end = segment.firstPosition + segment.rows;
      ends.insert(ends.end(), segment.rows, static_cast<std::int32_t>(end));
      firstPages.insert(firstPages.end(), segment.rows, static_cast<std::int32_t>(tablePages_));
      tablePages_ += ceilDiv(end, kPageTokens);
      sequences_.longest = greater(sequences_.longest, end);
    }
    for (Index table = 0; table < std::ssize(plan_.pages.windows); table++) {
      for (const Segment& segment : step_.segments) {
        for (Index position = 0; position < segment.firstPosition + segment.rows; position += kPageTokens)
          pages.push_back(segment.pages[plan_.pages.indexOf(table, position)]);
      }
    }
    const std::pair<const std::vector<std::int32_t>&, const std::int32_t*&> lists[] = {
        {step_.tokens, tokens_}, {step_.positions, sequences_.positions}, {step_.keptRows, sequences_.keptRows},
        {ends, sequences_.ends}, {firstPages, sequences_.firstPages},     {pages, sequences_.pages}};
    std::vector<std::int32_t> all;
    for (const auto& [list, place] : lists) all.insert(all.end(), list.begin(), list.end());
    const std::int32_t* next = gpu.upload<std::int32_t>(memory.indices, all);
    for (const auto& [list, place] : lists) {
      place = next;
      next += list.size();
    }
    sequences_.keptCount = std::ssize(step_.keptRows);
    sequences_.pageBytes = plan_.pages.pageBytes;
    if (!pages.empty())
      sequences_.cache = mirrors.of(step_.cache.data, (std::ranges::max(pages) + 1) * sequences_.pageBytes, Use::kOwn);
  }

  const Plan& plan_;
  const Step& step_;
  Index rows_;
  Slots slots_;
  std::size_t next_ = 0;
  const std::int32_t* tokens_ = nullptr;
  Sequences sequences_;
  // Of each page table, for all the sequences. The tables follow one another.
  Index tablePages_ = 0;
  RotaryTable rotary_;
  const float* angles_ = nullptr;
  const LookupOp* started_ = nullptr;
};

}  // namespace

void runPlan(const StepContext& context, const Plan& plan, const Step& step) { Executor(context, plan, step).run(); }

}  // namespace lowbit::cuda
