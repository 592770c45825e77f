#include "cpu/experts.h"

#include <algorithm>
#include <numeric>

namespace lowbit {
namespace {

// An expert's tokens, as rows of one matrix for all the experts.
struct Group {
  Index expert = 0;
  Index firstRow = 0;
  std::vector<Index> tokens;
};

struct Share {
  Index row;
  float weight;
};

std::vector<Group> groupsOf(const Matrix& weights) {
  std::vector<Group> groups(weights.columns);
  for (Index token = 0; token < weights.rows; token++) {
    for (Index expert = 0; expert < weights.columns; expert++) {
      if (weights.row(token)[expert] != 0) groups[expert].tokens.push_back(token);
    }
  }
  Index rows = 0;
  for (Index expert = 0; expert < weights.columns; expert++) {
    groups[expert].expert = expert;
    groups[expert].firstRow = rows;
    rows += std::ssize(groups[expert].tokens);
  }
  std::erase_if(groups, [](const Group& group) { return group.tokens.empty(); });
  return groups;
}

// A thread that takes whole experts never waits for another, but only many small ones keep all the threads busy.
bool shareEvenly(const std::vector<Group>& groups, Index threads) {
  // Reading an expert's weights takes about as long as multiplying this many tokens by them.
  constexpr Index kReadingRows = 4;
  Index total = 0;
  Index largest = 1;
  for (const Group& group : groups) {
    total += std::ssize(group.tokens) + kReadingRows;
    largest = greater(largest, std::ssize(group.tokens) + kReadingRows);
  }
  const Index turns = total / largest;
  return threads > 1 && 8 * turns >= 7 * roundUp(turns, threads);
}

}  // namespace

void runRouter(Backend& backend, const RouteOp& op, const Matrix& logits, const Matrix& weights) {
  const Index experts = logits.columns;
  backend.pool.forRows(logits.rows, experts * op.chosen, [&](Index row, int /*thread*/) {
    float powers[kMostExperts];
    const float* given = logits.row(row);
    const float all = backend.kernels.exponentials(given, backend.kernels.largest(given, experts), 1, powers, experts);
    // A logit that is not a number must reach the output, and not be left out.
    if (!(all > 0)) return void(std::fill_n(weights.row(row), experts, all));
    Index order[kMostExperts];
    std::iota(order, order + experts, 0);
    std::partial_sort(order, order + op.chosen, order + experts,
                      [&](Index a, Index b) { return powers[a] > powers[b] || (powers[a] == powers[b] && a < b); });
    const float ofChosen =
        std::accumulate(order, order + op.chosen, 0.0F, [&](float sum, Index expert) { return sum + powers[expert]; });
    std::fill_n(weights.row(row), experts, 0.0F);
    for (Index rank = 0; rank < op.chosen; rank++) {
      const Index expert = order[rank];
      weights.row(row)[expert] =
          powers[expert] / (op.normalized ? ofChosen : all) * (op.scales == nullptr ? 1 : op.scales[expert]);
    }
  });
}

void runExperts(Backend& backend, const Matrix& input, const Matrix& weights, const Matrix& output,
                const ExpertRunner& run) {
  const std::vector<Group> groups = groupsOf(weights);
  const Index count = groups.empty() ? 0 : groups.back().firstRow + std::ssize(groups.back().tokens);
  const Index stride = spreadStride(input.columns, sizeof(float));
  const Matrix all{backend.expertRows.reserve<float>(count * stride), count, input.columns, stride};
  const auto runGroup = [&](Backend& own, const Group& group) {
    const Matrix rows = all.rowRange(group.firstRow, std::ssize(group.tokens));
    own.pool.forRows(rows.rows, rows.columns, [&](Index row, int /*thread*/) {
      std::copy_n(input.row(group.tokens[row]), rows.columns, rows.row(row));
    });
    run(own, group.expert, rows);
  };
  if (shareEvenly(groups, backend.pool.threads())) {
    const auto& soloists = backend.soloists();
    backend.forEachThatMayThrow(std::ssize(groups),
                                [&](Index task, int thread) { runGroup(*soloists[thread], groups[task]); });
  } else {
    for (const Group& group : groups) runGroup(backend, group);
  }

  std::vector<std::vector<Share>> shares(input.rows);
  for (const Group& group : groups) {
    Index row = group.firstRow;
    for (const Index token : group.tokens) shares[token].push_back({row++, weights.row(token)[group.expert]});
  }
  backend.pool.forRows(output.rows, output.columns, [&](Index token, int /*thread*/) {
    float* sum = output.row(token);
    std::fill_n(sum, output.columns, 0.0F);
    for (const auto [row, weight] : shares[token])
      backend.kernels.combine(weight, all.row(row), 1, sum, sum, output.columns);
  });
}

}  // namespace lowbit
