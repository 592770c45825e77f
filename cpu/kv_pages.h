// One head's keys and values in the pages of the cache, whatever their format.
#pragma once

#include "cpu/backend.h"

namespace lowbit {

// Consecutive pages of one head. Each pointer is to its keys or to its values.
struct PageRun {
  CacheFormat format;
  PackedPages packed;
  // Those that are written; only the last page may have fewer than all.
  Index positions = 0;
};

// `scratch` holds a padded head.
void cacheKey(const Kernels& kernels, const CachedHead& head, float* scratch);
void cacheValue(const Kernels& kernels, const CachedHead& head, float* scratch);

// scores = queries * keys', for whole pages. Packed keys are multiplied by `codes`, the queries in INT8.
void scoreKeys(const Kernels& kernels, const PageRun& keys, const Matrix& queries, const PreparedRows& codes,
               const Matrix& scores);

// sums += weights * values. The weights are zero to the end of the last page, and may be overwritten.
void addValues(const Kernels& kernels, const PageRun& values, const Matrix& weights, const Matrix& sums);

}  // namespace lowbit
