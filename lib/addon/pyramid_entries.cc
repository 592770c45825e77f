// The addon's entry points for a single pyramid vector.
#include "lib/addon/pyramid_entries.h"

#include <algorithm>

#include "cpu/pyramids.h"
#include "lib/addon/arguments.h"

namespace lowbit {
namespace {

// Callers tend to code many vectors of one pyramid, so a table of modest size is kept for the next call.
std::shared_ptr<const PyramidTable> tableFor(Index dimensions, int pulses) {
  constexpr Index kMostKeptWords = Index{4} << 20;
  thread_local std::pair<Index, int> keptShape;
  thread_local std::shared_ptr<const PyramidTable> kept;
  if (kept && keptShape == std::pair(dimensions, pulses)) return kept;
  auto table = std::make_shared<const PyramidTable>(dimensions, pulses);
  if (dimensions * pulses * table->codeWidth(dimensions) <= kMostKeptWords) {
    kept = table;
    keptShape = {dimensions, pulses};
  }
  return table;
}

}  // namespace

Napi::Value encodePyramidEntry(const Napi::CallbackInfo& call) {
  Owners owners;
  const auto vector = Arguments(call[0], owners).integers("vector", -kMostPulses, kMostPulses);
  Index pulses = 0;
  for (const Index entry : vector) pulses += std::abs(entry);
  const Index dimensions = std::ssize(vector);
  require(dimensions >= 1 && dimensions <= kMostPyramidEntries && pulses <= kMostPulses, "a pyramid within the limits");
  const auto table = tableFor(dimensions, static_cast<int>(pulses));
  Word code[kMostCodeWords + 1];
  encodePyramid(table->rows(), static_cast<int>(dimensions), static_cast<int>(pulses), vector.data(), code);
  return Napi::BigInt::New(call.Env(), 0, table->codeWidth(dimensions), code);
}

Napi::Value decodePyramidEntry(const Napi::CallbackInfo& call) {
  Owners owners;
  const Arguments arguments(call[0], owners);
  const Index dimensions = arguments.integer("dimensions", 1, kMostPyramidEntries);
  const auto pulses = static_cast<int>(arguments.integer("pulses", 0, kMostPulses));
  require(call[1].IsBigInt(), "a bigint");
  const auto table = tableFor(dimensions, pulses);
  Word code[kMostCodeWords + 1] = {};
  int negative = 0;
  std::size_t words = kMostCodeWords;
  call[1].As<Napi::BigInt>().ToWords(&negative, &words, code);
  auto vector = Napi::Int32Array::New(call.Env(), dimensions);
  require(negative == 0 && words <= static_cast<std::size_t>(table->codeWidth(dimensions)) &&
              decodePyramid(table->rows(), static_cast<int>(dimensions), pulses, code, vector.Data()),
          "a code in range");
  return vector;
}

}  // namespace lowbit
