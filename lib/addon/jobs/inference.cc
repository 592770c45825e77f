#include <algorithm>
#include <cstring>

#include "cpu/checksum.h"
#include "cpu/executor.h"
#include "cpu/high_planes.h"
#include "cpu/linear.h"
#include "cpu/sampling.h"
#include "lib/addon/jobs.h"

namespace lowbit {
namespace {

constexpr Index kLongestStep = Index{1} << 24;

void readSegments(const Arguments& arguments, const Plan& plan, Step& step) {
  const Index pageBytes = plan.pages.pageBytes;
  if (pageBytes > 0) step.cache = arguments.child("cache").asBytes();
  require(reinterpret_cast<std::uintptr_t>(step.cache.data) % 64 == 0, "an aligned cache");
  const Index poolPages = pageBytes > 0 ? step.cache.size / pageBytes : 0;
  for (const Arguments& fields : arguments.children("segments")) {
    Segment segment{.firstRow = std::ssize(step.positions)};
    segment.rows = fields.integer("rows", 1, step.rows - segment.firstRow);
    segment.firstPosition = fields.integer("firstPosition", 0, kLargestDimension - segment.rows);
    const Index end = segment.firstPosition + segment.rows;
    segment.length = fields.has("length") ? fields.integer("length", end, kLargestDimension) : end;
    if (pageBytes > 0) {
      segment.pages = fields.integers("pages", 0, poolPages - 1);
      require(std::ssize(segment.pages) >= plan.pages.pagesFor(end), "a page for every position");
    }
    for (Index row = 0; row < segment.rows; row++)
      step.positions.push_back(static_cast<std::int32_t>(segment.firstPosition + row));
    step.segments.push_back(std::move(segment));
  }
  require(step.segments.empty() || std::ssize(step.positions) == step.rows, "segments to cover the step");
}

Host hostOf(Backend& backend) {
  return {backend.pool, backend.abandoned,
          [&](const HighPlanes& planes, const Matrix& input, const Matrix& output) {
            runLookup(backend, {.planes = &planes}, input, output);
          },
          std::bind_front(runOperations, std::ref(backend))};
}

Placement readPlacement(const Arguments& arguments) {
  return {arguments.flag("cpuExperts"),
          arguments.has("cpuLayers") ? arguments.integer("cpuLayers", 0, kLargestDimension) : 0};
}

Work runJob(const Arguments& arguments) {
  const OwningPlan& owning = arguments.handle<OwningPlan>("plan", HandleKind::kPlan);
  const Plan* plan = &owning.plan;
  const auto shared = std::make_shared<Step>();
  Step& step = *shared;
  step.rows = arguments.integer("rows", 1, kLongestStep);
  step.tokens = arguments.integers("tokens", 0, kLargestDimension);
  step.types = arguments.integers("types", 0, kLargestDimension);
  require(step.types.empty() || std::ssize(step.types) == step.rows, "a type for each row, or none");
  step.pixels = arguments.floats("pixels");
  step.coarse = arguments.flag("coarse");
  step.keptRows = arguments.integers("keptRows", 0, step.rows - 1);
  require(std::adjacent_find(step.keptRows.begin(), step.keptRows.end(), std::greater_equal()) == step.keptRows.end(),
          "kept rows in order");
  for (const Arguments& port : arguments.children("ports")) step.ports.push_back(port.asMatrix());
  require(std::ssize(step.ports) == plan->ports, "a matrix for each port");
  for (Index port = 0; port < plan->ports; port++) {
    require(step.ports[port].columns == plan->slotWidths[port], "ports as wide as the plan says");
  }
  readSegments(arguments, *plan, step);
  const Placement placement = readPlacement(arguments);
  Work work([=](Backend& backend, Results& /*results*/) { runPlan(backend, *plan, *shared); },
            [=](Device& device, Backend& backend, Results& /*results*/) {
              device.runPlan(hostOf(backend), *plan, *shared, placement);
            });
  work.constants = &owning.owners.allocations;
  return work;
}

// Moves a plan's weights to the engine's device, or to the nodes whose threads will read them.
Work uploadJob(const Arguments& arguments) {
  const OwningPlan& owning = arguments.handle<OwningPlan>("plan", HandleKind::kPlan);
  Work work([plan = &owning.plan](Backend& backend, Results& /*results*/) { placeWeights(backend.pool, *plan); },
            [plan = &owning.plan, placement = readPlacement(arguments)](
                Device& device, Backend& /*backend*/, Results& /*results*/) { device.moveWeights(*plan, placement); });
  work.constants = &owning.owners.allocations;
  return work;
}

template <Work (*kJob)(const Arguments&)>
Work onlyReading(const Arguments& arguments) {
  Work work = kJob(arguments);
  work.use = HostUse::kRead;
  return work;
}

Sampler readSampler(const Arguments& fields, Index vocabulary) {
  Sampler sampler{.temperature = fields.number("temperature"),
                  .topK = fields.integer("topK", 0, kLargestDimension),
                  .topP = fields.number("topP"),
                  .minP = fields.number("minP"),
                  .random = fields.number("random"),
                  .history = fields.integers("history", 0, vocabulary - 1),
                  .biasedTokens = fields.integers("biasedTokens", 0, vocabulary - 1),
                  .biases = fields.floats("biases"),
                  .mask = fields.integers("mask", INT32_MIN, INT32_MAX)};
  require(sampler.biases.size() == sampler.biasedTokens.size(), "a bias for each biased token");
  require(sampler.mask.empty() || std::ssize(sampler.mask) == (vocabulary + 31) / 32, "a bit for each token");
  if (!sampler.history.empty()) {
    sampler.repetitionPenalty = fields.number("repetitionPenalty");
    sampler.presencePenalty = fields.number("presencePenalty");
    sampler.frequencyPenalty = fields.number("frequencyPenalty");
    sampler.promptLength = fields.integer("promptLength", 0, std::ssize(sampler.history));
  }
  if (fields.has("alternatives")) sampler.alternatives = fields.integer("alternatives", 0, vocabulary);
  return sampler;
}

// Returns each row's token, and then what describeChoice says of each row that has `alternatives`.
Work sampleJob(const Arguments& arguments) {
  const Matrix logits = arguments.matrix("logits");
  const auto shared = std::make_shared<std::vector<Sampler>>();
  std::vector<Sampler>& samplers = *shared;
  std::vector<Index> starts{logits.rows};
  for (const Arguments& fields : arguments.children("samplers")) {
    samplers.push_back(readSampler(fields, logits.columns));
    starts.push_back(starts.back() + samplers.back().describedNumbers());
  }
  require(std::ssize(samplers) == logits.rows, "a sampler for each row");
  const auto onCpu = [=](Backend& backend, Results& results) {
    const Index count = logits.columns;
    results.resize(starts.back());
    const auto scratch = backend.threadScratch<float>(2 * count);
    backend.pool.forEach(logits.rows, [&](Index row, int thread) {
      const Index described = starts[row + 1] - starts[row];
      // The description is of the model's own logits, which sampling changes.
      float* changed = described > 0 ? scratch[thread] + count : logits.row(row);
      if (described > 0) std::copy_n(logits.row(row), count, changed);
      const Index token = sample(backend.kernels, (*shared)[row], changed, count, scratch[thread]);
      results[row] = static_cast<double>(token);
      if (described > 0 && token >= 0)
        describeChoice(backend.kernels, logits.row(row), count, token, described / 2, &results[starts[row]],
                       scratch[thread]);
    });
  };
  return {onCpu,
          [=](Device& device, Backend& /*backend*/, Results& results) { results = device.sample(logits, *shared); }};
}

// Returns the sums over the rows of the three fields of a Score.
Work scoreJob(const Arguments& arguments) {
  const Matrix logits = arguments.matrix("logits");
  const Matrix reference = arguments.optionalMatrix("reference", logits.rows, logits.columns);
  const auto targets = arguments.integers("targets", 0, logits.columns - 1);
  require(std::ssize(targets) == logits.rows, "a target for each row");
  return [=](Backend& backend, Results& sums) {
    std::vector<Score> scores(logits.rows);
    const auto scratch = backend.threadScratch<float>(2 * logits.columns);
    backend.pool.forEach(logits.rows, [&](Index row, int thread) {
      scores[row] = score(backend.kernels, logits.row(row), reference ? reference.row(row) : nullptr, logits.columns,
                          targets[row], scratch[thread]);
    });
    sums.assign(3, 0);
    for (const Score& one : scores) {
      sums[0] += one.negativeLogLikelihood;
      sums[1] += one.divergence;
      sums[2] += one.agreement;
    }
  };
}

// Returns its two halves.
Work checksumJob(const Arguments& arguments) {
  const ByteSpan span = arguments.child("bytes").asBytes();
  return [=](Backend& backend, Results& results) {
    const std::uint64_t sum = checksumOf(backend.pool, span);
    results = {static_cast<double>(sum >> 32), static_cast<double>(sum & 0xffffffffU)};
  };
}

// A page of a cache is on the device, and the part for layers that stay on the CPU is on the host.
Work copyPageJob(const Arguments& arguments) {
  const ByteSpan from = arguments.child("from").asBytes();
  const ByteSpan to = arguments.child("to").asBytes();
  require(from.size == to.size, "two ranges of one size");
  const auto onCpu = [=](Backend& /*backend*/, Results& /*results*/) {
    if (from.size > 0) std::memmove(to.data, from.data, from.size);
  };
  return {onCpu, [=, placement = readPlacement(arguments)](Device& device, Backend& backend, Results& results) {
            device.copyPage(from, to);
            if (placement.cpuLayers > 0) onCpu(backend, results);
          }};
}

Work discardJob(const Arguments& arguments) {
  const ByteSpan span = arguments.child("bytes").asBytes();
  return [=](Backend& /*backend*/, Results& /*results*/) { discardPages(span); };
}

}  // namespace

JobTable inferenceJobs() {
  return {{"runPlan", runJob},
          {"uploadPlan", uploadJob},
          {"sample", onlyReading<sampleJob>},
          {"score", onlyReading<scoreJob>},
          {"checksum", onlyReading<checksumJob>},
          {"copyPage", copyPageJob},
          {"discard", discardJob}};
}

}  // namespace lowbit
