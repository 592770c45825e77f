// The numbers that TypeScript needs too. scripts/native-constants.js copies each with its comment, so each is a
// plain whole number.
#pragma once

#include <cstdint>

namespace lowbit {

using Index = std::int64_t;

// The rows of weights that are interleaved.
constexpr int kPanelRows = 32;
// Threads take rows in strips. Weights are padded to whole strips, and float weights may be loaded in pieces of them.
constexpr int kStripRows = 64;
// The columns whose codes are packed together. Groups with a zero point are whole chunks.
constexpr int kChunkColumns = 32;
// Groups without a zero point are a multiple of this many columns.
constexpr int kShortestGroup = 8;
// 128 * 127 times this stays below 2^31, so a whole row accumulates in 32 bits.
constexpr Index kLongestRow = 131072;
// The columns that a product with block weights takes at a time. Their spans divide it.
constexpr int kSlabColumns = 256;
// Of a weight whose level is looked up. Registers hold no larger table.
constexpr int kMostLevelBits = 6;
// Of minifloat weights. With more, a product of two levels could leave the range of a float.
constexpr int kMostExponentBits = 5;

// A trellis's levels are sums of two entries, less this.
constexpr int kTrellisZero = 64;
// Of a trellis's outer table. Codes of fewer than 5 bits use only the first.
constexpr int kTrellisOuterEntries = 32;
// Of its inner table.
constexpr int kTrellisInnerEntries = 16;
// Of a trellis's codes. More would need finer levels than 7 bits hold.
constexpr int kMostTrellisBits = 5;
// The most steps past a span that a trellis search looks at.
constexpr Index kTrellisLookahead = 6;

// The positions in a page of the KV cache.
constexpr int kPageTokens = 32;
// The dimensions of an attention head.
constexpr Index kLargestHead = 1024;

// The pixels along one side of what a model reads.
constexpr Index kLargestPicture = 1024;

// Of one mixture.
constexpr Index kMostExperts = 1024;
// Of a convolution along the tokens.
constexpr Index kMostTaps = 16;

// The most channels that are rounded with feedback, or factored or solved at once.
constexpr Index kLongestSpan = 256;
// A float product packs this much of both operands' depth at a time. That outweighs reading and writing the output,
// and a block's rows and one panel stay in the second-level cache.
constexpr Index kPackedDepth = 512;
// The low bits of a float that its bin in a histogram ignores.
constexpr int kHistogramShift = 13;

// The largest order of a Paley matrix that is given whole.
constexpr Index kLargestPaleyMatrix = 256;
// Of a vector on a pyramid.
constexpr Index kMostPyramidEntries = 1024;
// The sum of that vector's magnitudes.
constexpr Index kMostPulses = 65535;

// Of one engine.
constexpr Index kMostPoolThreads = 1024;

}  // namespace lowbit
