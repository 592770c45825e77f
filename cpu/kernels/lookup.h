// The lookup product of lib/core/high_planes.h. An entry of a table is a vector with a lane for each token.
#pragma once

#include "cpu/kernels/codes.h"

LOWBIT_BEGIN_ISA

template <class Vector>
constexpr int kLanesOf = sizeof(Vector) / 4;

template <int kTokens>
struct TokenVector {
  typedef float Type __attribute__((vector_size(kTokens * sizeof(float))));  // NOLINT(modernize-use-using)
};

// GCC passes a vector of one float through memory.
template <>
struct TokenVector<1> {
  using Type = float;
};

template <class Body>
LOWBIT_INLINE void withTableLanes(Index lanes, Body body) {
  unroll<5>([&](auto power) LOWBIT_LAMBDA {
    constexpr int kTokens = 1 << decltype(power)::value;
    if constexpr (kTokens != 2 && kTokens <= kLanes) {
      if (lanes == kTokens) body(std::type_identity<typename TokenVector<kTokens>::Type>{});
    }
  });
}

// `tokens` has at most a row for each lane. The lanes past them repeat the last.
inline void fillTable(const LookupTable& table, const Matrix& tokens, const std::int32_t* channels, Index count,
                      const TableSum* sums, Index sumCount) {
  withTableLanes(table.lanes, [&](auto type) {
    using Vector = typename decltype(type)::type;
    constexpr int kTokens = kLanesOf<Vector>;
    const float* rows[kTokens];
    for (Index t = 0; t < kTokens; t++) rows[t] = tokens.row(lesser(t, tokens.rows - 1));
    auto* entries = reinterpret_cast<Vector*>(table.entries);
    entries[0] = Vector{};
    for (Index i = 0; i < count; i++) {
      const Index channel = channels[i];
      const auto gathered = [&]<int... kToken>(std::integer_sequence<int, kToken...>) LOWBIT_LAMBDA {
        return Vector{rows[kToken][channel]...};
      }(std::make_integer_sequence<int, kTokens>{});
      entries[1 + i] = gathered;
      entries[1 + count + i] = -gathered;
    }
    for (Index i = 0; i < sumCount; i++) entries[2 * count + 1 + i] = entries[sums[i].first] + entries[sums[i].second];
  });
}

inline void addLookups(const LookupTable& table, const LookupSlice* slices, Index sliceCount,
                       const std::uint16_t* entries, float* output) {
  withTableLanes(table.lanes, [&](auto type) {
    using Vector = typename decltype(type)::type;
    const auto* base = reinterpret_cast<const char*>(table.entries);
    auto* totals = reinterpret_cast<Vector*>(output);
    const std::uint16_t* next = entries;
    for (const LookupSlice* slice = slices; slice < slices + sliceCount; slice++) {
      __builtin_prefetch(slice + 32);
      Vector sums[kSliceRows];
      unroll<kSliceRows>([&](auto r) LOWBIT_LAMBDA { sums[r] = totals[slice->rows[r]]; });
      for (const std::uint16_t* end = next + Index{slice->length} * kSliceRows; next < end; next += kSliceRows) {
        __builtin_prefetch(next + kPrefetchBytes / 4);
        unroll<kSliceRows>([&](auto r) LOWBIT_LAMBDA {
          sums[r] += *reinterpret_cast<const Vector*>(base + next[r] * (sizeof(Vector) / kEntryUnit));
          // Left alone, the compiler gathers the rows of one token into a vector, which is slower.
          conceal(sums[r]);
        });
      }
      unroll<kSliceRows>([&](auto r) LOWBIT_LAMBDA { totals[slice->rows[r]] = sums[r]; });
    }
  });
}

// output[token][row] += scales[row] * sums[row][token]
inline void addTransposed(const float* sums, Index lanes, const float* scales, const Matrix& output) {
  withTableLanes(lanes, [&](auto type) {
    constexpr Index kTokens = kLanesOf<typename decltype(type)::type>;
    forVectors(output.columns, [&](Index row, Index rows) LOWBIT_LAMBDA {
      for (Index token = 0; token < output.rows; token++) {
        const float* from = sums + row * kTokens + token;
        const auto own = [&]<int... kLane>(std::integer_sequence<int, kLane...>) LOWBIT_LAMBDA {
          return Floats{from[kLane * kTokens]...};
        }(std::make_integer_sequence<int, kLanes>{});
        float* to = output.row(token) + row;
        store(to, load(to, rows) + load(scales + row, rows) * own, rows);
      }
    });
  });
}

LOWBIT_END_ISA
