// Pyramid codes as a file holds them, and what they are decoded into.
#pragma once

#include <vector>

#include "lib/core/failure.h"
#include "lib/core/pyramid.h"

namespace lowbit {

constexpr Index kLargestPyramidTable = Index{1} << 30;

// Each row holds its groups' codes without gaps, lowest bit first, and is padded to whole bytes.
struct PyramidCodes {
  Index rows = 0;
  Index columns = 0;
  PyramidGroups groups;
  Index codeBits = 0;
  Index lastCodeBits = 0;
  std::uint8_t* data = nullptr;

  constexpr Index groupCount() const { return ceilDiv(columns, groups.size); }
  constexpr Index rowBytes() const { return ceilDiv((groupCount() - 1) * codeBits + lastCodeBits, 8); }
};

// Some bits of each pulse plus half its range, as a row of plain codes.
struct PulsePlane {
  int bits = 0;
  std::uint8_t* codes = nullptr;
};

struct PyramidDecoding {
  // The highest bits come first.
  std::vector<PulsePlane> planes;
  // If given, each group's length in weights. `scales` then get that over the length of its pulses, as bfloat16.
  Matrix amplitudes;
  std::uint8_t* scales = nullptr;
};

inline Failure tableTooLarge() { return {"LIMIT_EXCEEDED", "The table of this pyramid passes the limit of 1 GiB."}; }
inline Failure codeOutOfRange() { return {"INVALID_CHECKPOINT", "A pyramid code is out of range."}; }
inline Failure pulseTooWide() {
  return {"INVALID_CHECKPOINT", "A pyramid code has a pulse wider than the layer's pulseBits."};
}

}  // namespace lowbit
