#include "cuda/experts.h"

#include "cuda/kernels.h"

namespace lowbit::cuda {

void Mixer::mix(const Matrix& input, const Matrix& weights, const Matrix& output,
                const std::function<void(Index expert, const Matrix& rows)>& run) {
  const Index floats = (weights.rows - 1) * weights.stride + weights.columns;
  const Matrix known{weights_.reserve<float>(floats), weights.rows, weights.columns, weights.stride};
  copyInTurn(known.data, weights.data, 4 * floats);
  waitForDevice();

  // First the row that each token has at each expert, and then the token of each row.
  const Index pairs = known.rows * known.columns;
  std::vector<std::int32_t> lists(pairs, -1);
  std::vector<Index> firstRows{0};
  for (Index expert = 0; expert < known.columns; expert++) {
    for (Index token = 0; token < known.rows; token++) {
      if (known.row(token)[expert] == 0) continue;
      lists[token * known.columns + expert] = static_cast<std::int32_t>(std::ssize(lists) - pairs);
      lists.push_back(static_cast<std::int32_t>(token));
    }
    firstRows.push_back(std::ssize(lists) - pairs);
  }
  const std::int32_t* sent = lists_.upload<std::int32_t>(lists);
  const Matrix all = rows_.matrix(firstRows.back(), input.columns);
  gather(input, sent + pairs, nullptr, all);
  for (Index expert = 0; expert < known.columns; expert++) {
    const Index count = firstRows[expert + 1] - firstRows[expert];
    if (count > 0) run(expert, all.rowRange(firstRows[expert], count));
  }
  sumExperts(all, sent, weights, output);
}

}  // namespace lowbit::cuda
