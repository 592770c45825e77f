#include "cpu/codebooks.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <random>
#include <vector>

namespace lowbit {
namespace {

// Weighted k-means on the vectors of one codebook.
class CodebookFitter {
 public:
  CodebookFitter(const Kernels& kernels, const CodebookSpan& span, Index run)
      : kernels_(kernels),
        dimensions_(span.of.dimensions),
        centroids_(span.of.centroids),
        codebook_(span.of.codebooks.row(run)) {
    gather(span, run * span.of.codebookRows,
           lesser(span.of.codebookRows, span.targets.columns - run * span.of.codebookRows));
    labels_.resize(stride_);
    distances_.resize(stride_);
  }

  // The points at even places in the order of their Mahalanobis distance from the mean.
  void seedByDistance() {
    std::vector<double> whitened(coordinates_.begin(), coordinates_.end());
    std::vector<std::pair<double, Index>> order(count_);
    for (int j = 0; j < dimensions_; j++) {
      double* axis = &whitened[j * stride_];
      const double mean = std::accumulate(axis, axis + count_, 0.0) / static_cast<double>(count_);
      for (Index i = 0; i < count_; i++) axis[i] -= mean;
      // Gram and Schmidt take the correlation out.
      for (int earlier = 0; earlier < j; earlier++) {
        const double* other = &whitened[earlier * stride_];
        const double overlap = std::inner_product(axis, axis + count_, other, 0.0);
        for (Index i = 0; i < count_; i++) axis[i] -= overlap * other[i];
      }
      const double length = std::sqrt(std::inner_product(axis, axis + count_, axis, 1e-12));
      for (Index i = 0; i < count_; i++) {
        axis[i] /= length;
        order[i] = {order[i].first + axis[i] * axis[i], i};
      }
    }
    std::sort(order.begin(), order.end());
    for (int centroid = 0; centroid < centroids_; centroid++)
      takePoint(centroid, order[centroid * (count_ - 1) / (centroids_ - 1)].second);
  }

  // Each centroid is a point, drawn in proportion to its distance from the centroids before it.
  void seedAtRandom(std::uint64_t seed) {
    std::mt19937_64 random(seed);
    std::vector<float> least(count_, 1);
    for (int centroid = 0; centroid < centroids_; centroid++) {
      double mark = std::accumulate(least.begin(), least.end(), 0.0) * static_cast<double>(random() >> 11) * 0x1p-53;
      Index point = 0;
      for (; point + 1 < count_ && mark >= least[point]; point++) mark -= least[point];
      takePoint(centroid, point);
      label(codebook_ + Index{centroid} * dimensions_, 1);
      for (Index i = 0; i < count_; i++) least[i] = centroid == 0 ? distances_[i] : std::min(least[i], distances_[i]);
    }
  }

  // One round of GPTVQ's equations 4 and 6. False once no centroid moves.
  bool improve() {
    label(codebook_, centroids_);
    bool moved = false;
    for (int j = 0; j < dimensions_; j++) {
      std::pair<float, float> sums[kMostCentroids] = {};
      const float* weights = &weights_[j * stride_];
      const float* coordinates = &coordinates_[j * stride_];
      for (Index i = 0; i < count_; i++) {
        sums[labels_[i]].first += weights[i] * coordinates[i];
        sums[labels_[i]].second += weights[i];
      }
      for (int centroid = 0; centroid < centroids_; centroid++) {
        float& level = codebook_[centroid * dimensions_ + j];
        const float mean = sums[centroid].second > 0 ? sums[centroid].first / sums[centroid].second : level;
        moved |= mean != level;
        level = mean;
      }
    }
    return moved;
  }

 private:
  void gather(const CodebookSpan& span, Index firstOutput, Index outputs) {
    const Index channels = span.targets.rows;
    std::vector<Index> places(channels);
    for (Index k = 1; k < channels; k++) {
      const bool same = vectorOf(span.channels[k], dimensions_) == vectorOf(span.channels[k - 1], dimensions_);
      places[k] = places[k - 1] + (same ? 0 : outputs);
    }
    count_ = places.back() + outputs;
    stride_ = roundUp(count_, kPointPadding);
    coordinates_.resize(dimensions_ * stride_);
    weights_.resize(dimensions_ * stride_);
    float heaviest = 0;
    for (Index k = 0; k < channels; k++) {
      const float* scales = span.of.scales.row(span.channels[k] / span.of.groupSize) + firstOutput;
      const Index first = componentOf(span.channels[k], dimensions_) * stride_ + places[k];
      for (Index output = 0; output < outputs; output++) {
        coordinates_[first + output] = span.targets.row(k)[firstOutput + output] / scales[output];
        weights_[first + output] = scales[output] * (span.factor ? span.factor.row(k)[k] : 1);
        heaviest = std::max(heaviest, weights_[first + output]);
      }
    }
    for (float& weight : weights_) weight = (weight / heaviest) * (weight / heaviest);
    // Sorting needs an order, which NaN does not have.
    for (float& coordinate : coordinates_) coordinate = std::isfinite(coordinate) ? coordinate : 0;
  }

  void takePoint(int centroid, Index point) {
    for (int j = 0; j < dimensions_; j++) codebook_[centroid * dimensions_ + j] = coordinates_[j * stride_ + point];
  }

  void label(const float* codebook, int centroids) {
    kernels_.labelPoints({coordinates_.data(), weights_.data(), dimensions_, stride_}, codebook, centroids,
                         labels_.data(), distances_.data());
  }

  const Kernels& kernels_;
  int dimensions_;
  int centroids_;
  float* codebook_;
  Index count_ = 0;
  Index stride_ = 0;
  std::vector<float> coordinates_;
  std::vector<float> weights_;
  std::vector<std::int32_t> labels_;
  std::vector<float> distances_;
};

// Calls visit(channel, output, scale, centroid) for each weight. No two threads share a codebook.
template <class Visit>
void forCentroids(Backend& backend, const Codebooks& of, Index codebookColumns, const Matrix& weights,
                  const Visit& visit) {
  const Index codebookSize = Index{of.centroids} * of.dimensions;
  backend.pool.forRanges(weights.columns, roundUp(64, of.codebookRows), [&](Index first, Index end, int /*thread*/) {
    for (Index channel = 0; channel < weights.rows; channel++) {
      const float* codes = of.codes.row(vectorOf(channel, of.dimensions));
      const float* scales = of.scales.row(channel / of.groupSize);
      const Index offset = channel / codebookColumns * codebookSize + componentOf(channel, of.dimensions);
      for (Index run = first / of.codebookRows, output = first; output < end; run++) {
        float* components = of.codebooks.row(run) + offset;
        for (const Index stop = lesser(output + of.codebookRows, end); output < stop; output++) {
          const float code = codes[output] > 0 ? std::min(codes[output], static_cast<float>(of.centroids - 1)) : 0;
          visit(channel, output, scales[output], components[static_cast<Index>(code) * of.dimensions]);
        }
      }
    }
  });
}

}  // namespace

void fitCodebooks(Backend& backend, const CodebookSpan& span, const CodebookFitting& fitting) {
  backend.forEachThatMayThrow(span.of.codebooks.rows, [&](Index run, int /*thread*/) {
    CodebookFitter fitter(backend.kernels, span, run);
    if (fitting.seeding == Seeding::kMahalanobis) {
      fitter.seedByDistance();
    } else {
      fitter.seedAtRandom(fitting.seed ^ (run << 32 | span.channels[0]) << 12);
    }
    for (Index round = 0; round < fitting.iterations && fitter.improve(); round++) {
    }
  });
}

void expandCodebooks(Backend& backend, const Codebooks& of, Index codebookColumns, const Matrix& weights) {
  forCentroids(backend, of, codebookColumns, weights, [&](Index channel, Index output, float scale, float& centroid) {
    weights.row(channel)[output] = scale * centroid;
  });
}

void sumByCode(Backend& backend, const Codebooks& of, Index codebookColumns, const Matrix& values,
               const float* channelFactors) {
  for (Index run = 0; run < of.codebooks.rows; run++) std::fill_n(of.codebooks.row(run), of.codebooks.columns, 0.0F);
  forCentroids(backend, of, codebookColumns, values, [&](Index channel, Index output, float scale, float& centroid) {
    centroid += scale * values.row(channel)[output] * (channelFactors == nullptr ? 1 : channelFactors[channel]);
  });
}

}  // namespace lowbit
