#include "cpu/codebooks.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <random>
#include <vector>

namespace lowbit {
namespace {

// Weighted k-means on the vectors of one book.
class BookFitter {
 public:
  BookFitter(const Kernels& kernels, const CodebookSpan& span, Index block)
      : kernels_(kernels), dimensions_(span.of.dimensions), entries_(span.of.entries), book_(span.of.books.row(block)) {
    gather(span, block * span.of.bookRows, lesser(span.of.bookRows, span.targets.columns - block * span.of.bookRows));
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
    for (int entry = 0; entry < entries_; entry++)
      takePoint(entry, order[entry * (count_ - 1) / (entries_ - 1)].second);
  }

  // Each entry is a point, drawn in proportion to its distance from the entries before it.
  void seedAtRandom(std::uint64_t seed) {
    std::mt19937_64 random(seed);
    std::vector<float> least(count_, 1);
    for (int entry = 0; entry < entries_; entry++) {
      double mark = std::accumulate(least.begin(), least.end(), 0.0) * static_cast<double>(random() >> 11) * 0x1p-53;
      Index point = 0;
      for (; point + 1 < count_ && mark >= least[point]; point++) mark -= least[point];
      takePoint(entry, point);
      label(book_ + Index{entry} * dimensions_, 1);
      for (Index i = 0; i < count_; i++) least[i] = entry == 0 ? distances_[i] : std::min(least[i], distances_[i]);
    }
  }

  // One round of GPTVQ's equations 4 and 6. False once no entry moves.
  bool improve() {
    label(book_, entries_);
    bool moved = false;
    for (int j = 0; j < dimensions_; j++) {
      std::pair<float, float> sums[kMostEntries] = {};
      const float* weights = &weights_[j * stride_];
      const float* coordinates = &coordinates_[j * stride_];
      for (Index i = 0; i < count_; i++) {
        sums[labels_[i]].first += weights[i] * coordinates[i];
        sums[labels_[i]].second += weights[i];
      }
      for (int entry = 0; entry < entries_; entry++) {
        float& level = book_[entry * dimensions_ + j];
        const float mean = sums[entry].second > 0 ? sums[entry].first / sums[entry].second : level;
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

  void takePoint(int entry, Index point) {
    for (int j = 0; j < dimensions_; j++) book_[entry * dimensions_ + j] = coordinates_[j * stride_ + point];
  }

  void label(const float* book, int entries) {
    kernels_.labelPoints({coordinates_.data(), weights_.data(), dimensions_, stride_}, book, entries, labels_.data(),
                         distances_.data());
  }

  const Kernels& kernels_;
  int dimensions_;
  int entries_;
  float* book_;
  Index count_ = 0;
  Index stride_ = 0;
  std::vector<float> coordinates_;
  std::vector<float> weights_;
  std::vector<std::int32_t> labels_;
  std::vector<float> distances_;
};

// Calls visit(channel, output, scale, entry) for each weight. No two threads share a book.
template <class Visit>
void forEntries(Backend& backend, const Codebooks& of, Index bookColumns, const Matrix& weights, const Visit& visit) {
  const Index bookSize = Index{of.entries} * of.dimensions;
  backend.pool.forRanges(weights.columns, roundUp(64, of.bookRows), [&](Index first, Index end, int /*thread*/) {
    for (Index channel = 0; channel < weights.rows; channel++) {
      const float* codes = of.codes.row(vectorOf(channel, of.dimensions));
      const float* scales = of.scales.row(channel / of.groupSize);
      const Index offset = channel / bookColumns * bookSize + componentOf(channel, of.dimensions);
      for (Index block = first / of.bookRows, output = first; output < end; block++) {
        float* components = of.books.row(block) + offset;
        for (const Index stop = lesser(output + of.bookRows, end); output < stop; output++) {
          const float code = codes[output] > 0 ? std::min(codes[output], static_cast<float>(of.entries - 1)) : 0;
          visit(channel, output, scales[output], components[static_cast<Index>(code) * of.dimensions]);
        }
      }
    }
  });
}

}  // namespace

void fitCodebooks(Backend& backend, const CodebookSpan& span, const CodebookFitting& fitting) {
  backend.forEachThatMayThrow(span.of.books.rows, [&](Index block, int /*thread*/) {
    BookFitter fitter(backend.kernels, span, block);
    if (fitting.seeding == Seeding::kMahalanobis) {
      fitter.seedByDistance();
    } else {
      fitter.seedAtRandom(fitting.seed ^ (block << 32 | span.channels[0]) << 12);
    }
    for (Index round = 0; round < fitting.iterations && fitter.improve(); round++) {
    }
  });
}

void expandCodebooks(Backend& backend, const Codebooks& of, Index bookColumns, const Matrix& weights) {
  forEntries(backend, of, bookColumns, weights, [&](Index channel, Index output, float scale, float& entry) {
    weights.row(channel)[output] = scale * entry;
  });
}

void sumByCode(Backend& backend, const Codebooks& of, Index bookColumns, const Matrix& values,
               const float* channelFactors) {
  for (Index block = 0; block < of.books.rows; block++) std::fill_n(of.books.row(block), of.books.columns, 0.0F);
  forEntries(backend, of, bookColumns, values, [&](Index channel, Index output, float scale, float& entry) {
    entry += scale * values.row(channel)[output] * (channelFactors == nullptr ? 1 : channelFactors[channel]);
  });
}

}  // namespace lowbit
