// The short convolution and the gated delta rule.
#pragma once

#include "cpu/simd/common.h"

LOWBIT_BEGIN_ISA

inline void convolve(const float* const* rows, const Matrix& taps, float* output) {
  const Matrix held = taps;
  forVectors(held.columns, [&](Index i, Index lanes) LOWBIT_LAMBDA {
    Floats sum{};
    for (Index tap = 0; tap < held.rows; tap++)
      sum = multiplyAdd(load(rows[tap] + i, lanes), load(held.row(tap) + i, lanes), sum);
    store(output + i, sum, lanes);
  });
}

// The columns of a state never meet, so it is cut into strips: [column / strip][key dimension][strip].
constexpr int kStripVectors = kLanes > 8 ? 2 : kRegisters >= 32 ? 4 : 2;
constexpr Index kStateStrip = Index{kStripVectors} * kLanes;
static_assert(kPanelRows % kStateStrip == 0);

// A chunk of tokens goes through a strip while that stays in the cache. One sweep updates it for a token, reads the
// output, and reads what it holds for the next token's key.
//
// The usual chunked form turns this into matrix products, but rounds differently for each way of cutting a sequence.
inline void deltaRule(const DeltaChunk& chunk) {
  const Index depth = chunk.keys.columns;
  for (Index first = 0; first < chunk.values.columns; first += kStateStrip) {
    float* strip = chunk.state + first * depth;
    const auto lanesOf = [&](int vector)
                             LOWBIT_LAMBDA { return chunk.values.columns - first - Index{vector} * kLanes; };
    Floats held[kStripVectors] = {};
    const float* key = chunk.keys.row(0);
    for (Index i = 0; i < depth; i++) {
      unroll<kStripVectors>([&](auto v) LOWBIT_LAMBDA {
        held[v] = multiplyAdd(load(strip + i * kStateStrip + v * kLanes), splat(key[i]), held[v]);
      });
    }
    for (Index token = 0; token < chunk.keys.rows; token++) {
      const float* query = chunk.queries.row(token);
      const float* next = chunk.keys.row(lesser(token + 1, chunk.keys.rows - 1));
      const Floats decay = splat(chunk.decays[token]);
      Floats change[kStripVectors];
      Floats output[kStripVectors] = {};
      unroll<kStripVectors>([&](auto v) LOWBIT_LAMBDA {
        const Floats value = load(chunk.values.row(token) + first + v * kLanes, lanesOf(v));
        change[v] = chunk.strengths[token] * multiplyAdd(-decay, held[v], value);
        held[v] = Floats{};
      });
      for (Index i = 0; i < depth; i++) {
        const Floats ofKey = splat(key[i]);
        const Floats ofQuery = splat(query[i]);
        const Floats ofNext = splat(next[i]);
        // The strip after this one, which a single token would otherwise wait for.
        __builtin_prefetch(strip + (depth + i) * kStateStrip);
        unroll<kStripVectors>([&](auto v) LOWBIT_LAMBDA {
          float* place = strip + i * kStateStrip + v * kLanes;
          const Floats state = multiplyAdd(ofKey, change[v], decay * load(place));
          store(place, state);
          output[v] = multiplyAdd(state, ofQuery, output[v]);
          held[v] = multiplyAdd(state, ofNext, held[v]);
        });
      }
      unroll<kStripVectors>(
          [&](auto v) LOWBIT_LAMBDA { store(chunk.output.row(token) + first + v * kLanes, output[v], lanesOf(v)); });
      key = next;
    }
  }
}

LOWBIT_END_ISA
