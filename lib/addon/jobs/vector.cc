// The jobs of the vector quantizers.
#include "cpu/codebooks.h"
#include "cpu/packing.h"
#include "cpu/pyramids.h"
#include "cpu/trellis.h"
#include "lib/addon/jobs.h"

namespace lowbit {
namespace {

// With `perRow` codebooks in each row.
Codebooks readCodebooks(const Arguments& arguments, Index inputs, Index outputs, Index perRow) {
  const Arguments fields = arguments.child("codebooks");
  Codebooks of{.dimensions = static_cast<int>(fields.integer("dimensions", 1, kMostDimensions)),
               .centroids = static_cast<int>(fields.integer("entries", 2, kMostCentroids)),
               .codebookRows = fields.integer("bookRows", 1, kLargestDimension),
               .groupSize = fields.integer("groupSize", 1, kLongestRow)};
  require(of.dimensions != 3, "1, 2 or 4 dimensions");
  of.scales = fields.matrix("scales", ceilDiv(inputs, of.groupSize), outputs);
  of.codes = fields.matrix("codes", vectorCount(inputs, of.dimensions), outputs);
  of.codebooks =
      arguments.matrix("centroids", ceilDiv(outputs, of.codebookRows), perRow * of.centroids * of.dimensions);
  return of;
}

// Calls body(backend, span).
template <class Body>
Work onSpan(const Arguments& arguments, bool rounds, Body body) {
  const Index inputs = arguments.child("codebooks").integer("inputs", 1, kLongestRow);
  const Matrix targets = arguments.matrix("targets");
  const auto channels = arguments.integers("channels", 0, inputs - 1);
  require(std::ssize(channels) == targets.rows && targets.rows <= kLongestSpan,
          "a channel for each of at most 256 targets");
  CodebookSpan span{.of = readCodebooks(arguments, inputs, targets.columns, 1),
                    .targets = targets,
                    .factor = arguments.optionalMatrix("factor", targets.rows, targets.rows),
                    .rounded = rounds ? arguments.matrix("rounded", targets.rows, targets.columns) : Matrix{}};
  return [=](Backend& backend, Results& /*results*/) mutable {
    span.channels = channels.data();
    body(backend, span);
  };
}

Work fitCodebooksJob(const Arguments& arguments) {
  const CodebookFitting fitting{static_cast<Seeding>(arguments.choice("seeding", {"mahalanobis", "k-means++"})),
                                arguments.integer("iterations", 0, 10000),
                                static_cast<std::uint64_t>(arguments.integer("seed", 0, Index{1} << 53))};
  return onSpan(arguments, false,
                [=](Backend& backend, const CodebookSpan& span) { fitCodebooks(backend, span, fitting); });
}

Work roundToCodebooksJob(const Arguments& arguments) {
  return onSpan(arguments, true, [](Backend& backend, const CodebookSpan& span) {
    backend.pool.forRanges(span.targets.columns, 64, [&](Index first, Index end, int /*thread*/) {
      backend.kernels.roundToCodebooks(span, first, end);
    });
  });
}

template <bool kTransposed>
Work mapCodebooksJob(const Arguments& arguments) {
  const Matrix values = arguments.matrix("values");
  const Index codebookColumns = arguments.integer("bookColumns", 1, kLongestRow);
  const Codebooks of = readCodebooks(arguments, values.rows, values.columns, ceilDiv(values.rows, codebookColumns));
  const float* channelFactors = arguments.optionalVector("channelFactors", values.rows);
  return [=](Backend& backend, Results& /*results*/) {
    if (kTransposed) return sumByCode(backend, of, codebookColumns, values, channelFactors);
    expandCodebooks(backend, of, codebookColumns, values);
  };
}

Work roundToPyramidsJob(const Arguments& arguments) {
  const Matrix targets = arguments.matrix("targets");
  PyramidRounding rounding{.search = {.targets = targets,
                                      .factor = arguments.optionalMatrix("factor", targets.rows, targets.rows),
                                      .count = static_cast<int>(arguments.integer("count", 1, kMostPulses)),
                                      .cap = static_cast<int>(arguments.integer("cap", 1, kMostPulses)),
                                      .pulses = arguments.matrix("pulses", targets.rows, targets.columns),
                                      .gains = arguments.vector("gains", targets.columns)},
                           .rounded = arguments.matrix("rounded", targets.rows, targets.columns)};
  require(targets.rows <= kLongestSpan && rounding.search.count <= rounding.search.cap * targets.rows,
          "at most 256 channels, with room for the pulses");
  if (arguments.has("levels")) {
    rounding.levels = arguments.matrix("levels");
    rounding.norms = arguments.vector("norms", targets.columns);
  }
  return {[=](Backend& backend, Results& results) {
            searchPulses(backend, rounding.search);
            results.push_back(roundGains(backend, rounding));
          },
          [=](Device& device, Backend& backend, Results& results) {
            device.searchPulses(rounding.search);
            device.yieldAllocations();
            results.push_back(roundGains(backend, rounding));
          }};
}

PyramidCodes readPyramidCodes(const Arguments& arguments) {
  const Arguments fields = arguments.child("pyramids");
  constexpr Index kMostBits = Index{64} * kMostCodeWords;
  PyramidCodes codes{.rows = arguments.integer("rows", 1, kLargestDimension),
                     .columns = arguments.integer("columns", 1, kLongestRow),
                     .groups = arguments.pyramidGroups("pyramids"),
                     .codeBits = fields.integer("codeBits", 1, kMostBits),
                     .lastCodeBits = fields.integer("lastCodeBits", 1, kMostBits)};
  codes.data = arguments.bytes("codes", codes.rows * codes.rowBytes());
  return codes;
}

Work encodePyramidsJob(const Arguments& arguments) {
  const PyramidCodes codes = readPyramidCodes(arguments);
  const Matrix pulses = arguments.matrix("pulses", codes.rows, codes.columns);
  return {[=](Backend& backend, Results& /*results*/) { encodePyramids(backend, pulses, codes); },
          [=](Device& device, Backend& /*backend*/, Results& /*results*/) { device.encodePyramids(pulses, codes); }};
}

Work decodePyramidsJob(const Arguments& arguments) {
  const PyramidCodes codes = readPyramidCodes(arguments);
  PyramidDecoding decoding{.amplitudes = arguments.optionalMatrix("amplitudes", codes.rows, codes.groupCount())};
  if (decoding.amplitudes) decoding.scales = arguments.bytes("scales", codes.rows * codes.groupCount() * 2);
  for (const Arguments& plane : arguments.children("planes")) {
    const int bits = plane.codeBits();
    decoding.planes.push_back({bits, plane.bytes("codes", codes.rows * packedRowBytes(codes.columns, bits))});
  }
  require(decoding.planes.size() == 1 || decoding.planes.size() == 2, "one plane of pulses, or two");
  return {[=](Backend& backend, Results& /*results*/) { decodePyramids(backend, codes, decoding); },
          [=](Device& device, Backend& /*backend*/, Results& /*results*/) { device.decodePyramids(codes, decoding); }};
}

Work roundToTrellisJob(const Arguments& arguments) {
  const Matrix targets = arguments.matrix("targets");
  const auto bits = static_cast<int>(arguments.integer("bits", 2, kMostTrellisBits));
  const TrellisSpan span{.bits = bits,
                         .levels = arguments.bytes("levels", Index{1} << windowBits(bits)),
                         .targets = targets,
                         .ahead = arguments.has("ahead") ? arguments.matrix("ahead") : Matrix{},
                         .factor = arguments.optionalMatrix("factor", targets.rows, targets.rows),
                         .scales = arguments.vector("scales", targets.columns),
                         .states = arguments.vector("states", targets.columns),
                         .starts = arguments.optionalVector("starts", targets.columns),
                         .codes = arguments.matrix("codes", targets.rows, targets.columns),
                         .rounded = arguments.matrix("rounded", targets.rows, targets.columns)};
  require(targets.rows <= kLongestSpan, "at most 256 steps");
  require(!span.ahead || (span.ahead.rows <= kTrellisLookahead && span.ahead.columns == targets.columns),
          "at most 6 steps ahead, for the same channels");
  return offloaded([=](Backend& backend, Results& /*results*/) { roundToTrellis(backend, span); },
                   [=](Device& device) { device.roundToTrellis(span); });
}

}  // namespace

JobTable vectorJobs() {
  return {{"fitCodebooks", fitCodebooksJob},           {"roundToCodebooks", roundToCodebooksJob},
          {"expandCodebooks", mapCodebooksJob<false>}, {"sumByCode", mapCodebooksJob<true>},
          {"roundToPyramids", roundToPyramidsJob},     {"encodePyramids", encodePyramidsJob},
          {"decodePyramids", decodePyramidsJob},       {"roundToTrellis", roundToTrellisJob}};
}

}  // namespace lowbit
