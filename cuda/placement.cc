#include "cuda/placement.h"

#include <set>

#include "lib/core/failure.h"

namespace lowbit::cuda {
namespace {

bool startsMixing(const Operation& operation) {
  return std::holds_alternative<AttentionOp>(operation) || std::holds_alternative<DeltaOp>(operation);
}

bool addsToStream(const Operation& operation) {
  if (const auto* linear = std::get_if<LinearOp>(&operation)) return linear->projections.back().accumulate;
  const auto* copy = std::get_if<CopyOp>(&operation);
  return (copy != nullptr && copy->accumulate) || std::holds_alternative<EmbedOp>(operation);
}

// NOLINTNEXTLINE(misc-no-recursion): an expert holds no experts
void listWeights(const Operation& operation, std::vector<Weights>& list) {
  if (const auto* embed = std::get_if<EmbedOp>(&operation)) list.push_back(embed->table);
  if (const auto* linear = std::get_if<LinearOp>(&operation)) {
    for (const Projection& projection : linear->projections) list.push_back(projection.weights);
  }
  if (const auto* mixture = std::get_if<ExpertsOp>(&operation)) {
    for (const Plan& expert : mixture->experts) {
      for (const Operation& own : expert.operations) listWeights(own, list);
    }
  }
}

void requireOwnKeys(const Plan& plan, std::size_t first) {
  std::set<std::pair<Index, Index>> written;
  for (std::size_t index = first; index < plan.operations.size(); index++) {
    const auto* op = std::get_if<AttentionOp>(&plan.operations[index]);
    if (op == nullptr) continue;
    if (!op->isCached) written.emplace(op->table, op->cacheOffset);
    require(written.contains({op->table, op->cacheOffset}),
            "cpuLayers to include the earlier layers whose keys and values the last ones share");
  }
}

}  // namespace

std::size_t firstOnCpu(const Plan& plan, const Placement& placement) {
  std::size_t first = plan.operations.size();
  if (placement.cpuLayers == 0) return first;
  for (Index layers = 0; layers < placement.cpuLayers && first > 0;)
    layers += startsMixing(plan.operations[--first]) ? 1 : 0;
  while (first > 0 && !addsToStream(plan.operations[first - 1])) first--;
  requireOwnKeys(plan, first);
  return first;
}

void moveWeights(Mirrors& mirrors, const Plan& plan, const Placement& placement) {
  std::vector<Weights> onDevice;
  std::vector<Weights> onCpu;
  const std::size_t first = firstOnCpu(plan, placement);
  for (std::size_t index = 0; index < plan.operations.size(); index++) {
    const Operation& operation = plan.operations[index];
    const bool stays = index >= first || (placement.cpuExperts && std::holds_alternative<ExpertsOp>(operation));
    listWeights(operation, stays ? onCpu : onDevice);
  }
  // A head may be the embedding too.
  std::set<const std::uint8_t*> needed;
  for (const Weights& weights : onCpu) needed.insert(weights.data);
  for (const Weights& weights : onDevice) mirrors.settle(weights, !needed.contains(weights.data));
}

}  // namespace lowbit::cuda
