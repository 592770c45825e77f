// Pyramid vector quantization on the CPU: rounding to pyramids, and their codes in files.
#pragma once

#include <vector>

#include "cpu/backend.h"
#include "lib/core/pyramid_codes.h"

namespace lowbit {

// The rows of lib/core/pyramid.h. They serve every smaller pyramid too.
class PyramidTable {
 public:
  // Throws LIMIT_EXCEEDED past 1 GiB.
  PyramidTable(Index dimensions, int pulses);

  const PyramidRow* rows() const { return rows_.data(); }
  int codeWidth(Index dimensions) const { return rows_[dimensions - 1].width; }

 private:
  std::vector<std::vector<Word>> words_;
  std::vector<PyramidRow> rows_;
};

struct PyramidRounding {
  PulseSearch search;
  // If given, a group's length is norms[column] times one of these, and its gain becomes that level's index.
  // Otherwise gains are rounded to bfloat16.
  Matrix levels;
  const float* norms = nullptr;
  Matrix rounded;
};

void searchPulses(Backend& backend, const PulseSearch& search);

// Finishes what a search began. Returns the largest magnitude of a pulse.
float roundGains(Backend& backend, const PyramidRounding& rounding);

// Replaces each group of a row by its gain times its pulses. `scratch` has room for three rows.
void roundRowToPyramids(const Kernels& kernels, const PyramidGroups& groups, float* values, Index width,
                        float* scratch);

void encodePyramids(Backend& backend, const Matrix& pulses, const PyramidCodes& codes);

// Throws INVALID_CHECKPOINT for a code out of range, or a pulse that the planes cannot hold.
void decodePyramids(Backend& backend, const PyramidCodes& codes, const PyramidDecoding& decoding);

}  // namespace lowbit
