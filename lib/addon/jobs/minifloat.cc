#include <algorithm>
#include <cmath>

#include "cpu/input_rows.h"
#include "lib/addon/jobs.h"

namespace lowbit {
namespace {

constexpr Index kGrain = 16384;

Minifloat readFormat(const Arguments& arguments) {
  const Arguments fields = arguments.child("format");
  const auto exponentBits = static_cast<int>(fields.integer("exponentBits", 1, 7));
  return {exponentBits, static_cast<int>(fields.integer("mantissaBits", 0, 7 - exponentBits)),
          static_cast<Specials>(fields.choice("specials", {"none", "nan", "ieee"}))};
}

Matrix readValues(const Arguments& arguments) {
  const Matrix values = arguments.matrix("values");
  require(values.rows == 1, "one row of values");
  return values;
}

// Returns 1 if any value is NaN.
Work encode(const Arguments& arguments) {
  const Minifloat format = readFormat(arguments);
  const Matrix values = readValues(arguments);
  std::uint8_t* codes = arguments.bytes("codes", values.columns);
  const bool saturate = arguments.flag("saturate");
  const auto onCpu = [=](Backend& backend, Results& results) {
    std::atomic<bool> hasNan{false};
    backend.pool.forRanges(values.columns, kGrain, [&](Index first, Index end, int /*thread*/) {
      if (std::isnan(backend.kernels.largestMagnitude(values.data + first, end - first))) hasNan = true;
      backend.kernels.encodeMinifloats(format, saturate, values.data + first, codes + first, end - first);
    });
    results.push_back(hasNan ? 1 : 0);
  };
  return {onCpu, [=](Device& device, Backend& /*backend*/, Results& results) {
            results.push_back(device.encodeMinifloats(format, saturate, values, codes) ? 1 : 0);
          }};
}

Work decode(const Arguments& arguments) {
  const Minifloat format = readFormat(arguments);
  const Matrix values = readValues(arguments);
  const std::uint8_t* codes = arguments.bytes("codes", values.columns);
  constexpr const char* kNarrow = "codes no wider than their format";
  const auto onCpu = [=](Backend& backend, Results& /*results*/) {
    require(*std::max_element(codes, codes + values.columns) < 2 * format.signBit(), kNarrow);
    backend.pool.forRanges(values.columns, kGrain, [&](Index first, Index end, int /*thread*/) {
      backend.kernels.decodeMinifloats(format, codes + first, values.data + first, end - first);
    });
  };
  return {onCpu, [=](Device& device, Backend& /*backend*/, Results& /*results*/) {
            require(device.decodeMinifloats(format, codes, values), kNarrow);
          }};
}

// Replaces values by what they stand for once rounded.
Work roundRows(const Arguments& arguments) {
  const Matrix values = arguments.matrix("values");
  const Quantizer quantizer = arguments.quantizer("quantizer");
  require(static_cast<bool>(quantizer.grid), "a quantizer");
  return [=](Backend& backend, Results& /*results*/) {
    backend.pool.forRows(values.rows, values.columns, [&](Index index, int /*thread*/) {
      float* row = values.row(index);
      if (quantizer.groupSize > 0) {
        roundInGroups(backend.kernels, quantizer, row, row, values.columns);
        return;
      }
      const float scale = quantizer.scaleFor(backend.kernels.largestMagnitude(row, values.columns));
      if (scale > 0) backend.kernels.roundValues(row, values.columns, quantizer.grid, 1 / scale, scale);
    });
  };
}

}  // namespace

JobTable minifloatJobs() {
  return {{"encodeMinifloats", encode}, {"decodeMinifloats", decode}, {"roundRows", roundRows}};
}

}  // namespace lowbit
