// Reads JavaScript arguments into native data. Everything that bounds a memory access is checked here or
// by the job that asks, so that kernels check nothing. Arrays are copied: no thread reads JavaScript's memory.
#pragma once

#include <atomic>
#include <initializer_list>
#include <string_view>
#include <vector>

#include "lib/addon/handles.h"
#include "lib/core/allocation.h"
#include "lib/core/plan.h"

namespace lowbit {

constexpr Index kLargestDimension = (Index{1} << 31) - 1;
constexpr Index kLargestAllocation = Index{1} << 42;

// The objects that must outlive a job or a plan.
struct Owners {
  std::vector<std::shared_ptr<void>> objects;
  // Those of them that are memory.
  Allocations allocations;
};

// One job fills them, and nothing reads them before it has.
struct LoadingPlanes {
  HighPlanes planes;
  bool claimed = false;
  std::atomic<bool> loaded{false};
};

class Arguments {
 public:
  Arguments(const Napi::Value& value, Owners& owners);

  bool has(const char* name) const { return !object_.Get(name).IsUndefined(); }
  bool flag(const char* name) const { return object_.Get(name).ToBoolean(); }
  Index integer(const char* name, Index lowest, Index highest) const;
  float number(const char* name) const;
  // Empty for what is no string.
  std::string text(const char* name) const;
  // The index of the field's text among `options`.
  int choice(const char* name, std::initializer_list<std::string_view> options) const;
  std::vector<std::int32_t> integers(const char* name, Index lowest, Index highest) const;
  std::vector<float> floats(const char* name) const;

  Arguments child(const char* name) const { return {object_.Get(name), *owners_}; }
  std::vector<Arguments> children(const char* name) const;

  template <class Object>
  Object& handle(const char* name, HandleKind kind) const {
    owners_->objects.push_back(unwrapHandle<Object>(object_.Get(name), kind));
    return *static_cast<Object*>(owners_->objects.back().get());
  }

  // { handle, offset, size }, in bytes.
  ByteSpan asBytes() const { return spanOf(integer("size", 0, kLargestAllocation), 1); }
  std::uint8_t* bytes(const char* name, Index size) const;
  // { handle, offset, rows, columns, stride }
  Matrix asMatrix() const;
  Matrix matrix(const char* name) const { return child(name).asMatrix(); }
  Matrix matrix(const char* name, Index rows, Index columns) const;
  Matrix optionalMatrix(const char* name, Index rows, Index columns) const {
    return has(name) ? matrix(name, rows, columns) : Matrix{};
  }
  float* vector(const char* name, Index length) const { return matrix(name, 1, length).data; }
  float* optionalVector(const char* name, Index length) const { return optionalMatrix(name, 1, length).data; }

  int codeBits() const;
  // The field `function`.
  Activation activation() const;
  // The field `clamped`: { limit, slope }, or nothing.
  ClampedGate clampedGate() const;
  // { mantissaBits, largest }
  ScalarGrid scalarGrid(const char* name) const;
  // A ratio above 0 and up to 1, which it is if absent.
  float clip() const;
  // { grid, scale, clip, groupSize, perSpan }, or nothing.
  Quantizer quantizer(const char* name) const;
  // { groupSize, pulses, lastPulses }, or nothing.
  PyramidGroups pyramidGroups(const char* name) const;
  // { format, bits, rows, columns, groupSize, shifted, mantissaBits, dimensions, bookRows, bookColumns }, or for
  // blocks { format, rows, columns } with { ggmlType } or { bits, groupSize, scaleType, hasCounts, hasOffsets, hasZeros
  // }
  Weights asWeightLayout() const;
  // The same with { handle, offset }.
  Weights weights(const char* name) const;
  // { scales, hadamard, secondSigns, order, paley }, or nothing.
  Transform transform(const char* name, Index width) const;
  // Only once they are loaded.
  const HighPlanes& highPlanes(const char* name) const;

 private:
  // { prime, matrix or tables }
  Paley asPaley() const;
  ByteSpan spanOf(Index size, Index alignment) const;

  Napi::Object object_;
  Owners* owners_;
};

}  // namespace lowbit
