// What a GPU can take over from the CPU. The addon is linked with either cuda/ or lib/addon/no_device.cc.
#pragma once

#include <functional>
#include <span>
#include <string>

#include "lib/core/allocation.h"
#include "lib/core/grid.h"
#include "lib/core/host.h"
#include "lib/core/operands.h"
#include "lib/core/placement.h"
#include "lib/core/plan.h"
#include "lib/core/pyramid_codes.h"
#include "lib/core/sampler.h"
#include "lib/core/trellis.h"

namespace lowbit {

struct DeviceInfo {
  // Why there is no working device, or empty.
  std::string fault;
  std::string name;
  // 80 for sm_80.
  int architecture = 0;
  Index bytes = 0;
  // The newest CUDA that its driver supports: 12040 for 12.4.
  int driver = 0;
};

// Operands are given by their addresses on the host, and must lie in the job's allocations. Results stay on the device
// until the host asks for them.
class Device {
 public:
  virtual ~Device() = default;

  // Calls `work`, which calls the functions below. The device may still be at it when this returns.
  virtual void runJob(Allocations allocations, const std::function<void()>& work) = 0;
  // For a job that goes on on the CPU.
  virtual void yieldAllocations() = 0;
  virtual void wait() = 0;

  virtual void moveWeights(const Plan& plan, const Placement& placement) = 0;
  virtual void runPlan(const Host& host, const Plan& plan, const Step& step, const Placement& placement) = 0;
  // Of a KV cache.
  virtual void copyPage(ByteSpan from, ByteSpan to) = 0;
  virtual std::vector<double> sample(const Matrix& logits, std::span<const Sampler> samplers) = 0;

  // cuda/kernels.h says what these do.
  virtual void multiply(const Product& product) = 0;
  virtual void combine(float a, const Matrix& x, float b, const Matrix& y, const Matrix& output) = 0;
  virtual void gather(const Matrix& input, std::span<const std::int32_t> rows, std::span<const std::int32_t> columns,
                      const Matrix& output) = 0;
  virtual void transpose(const Matrix& input, const Matrix& output, bool upperOnly) = 0;
  virtual bool factorBlock(const Matrix& block) = 0;
  virtual void solveTriangular(const Matrix& lower, bool transposed, const Matrix& values) = 0;
  virtual void roundToGrid(GridRounding rounding) = 0;
  virtual void roundToTrellis(TrellisSpan span) = 0;
  virtual void transformRows(const Transform& transform, bool reverse, const Matrix& values) = 0;
  // True if any value is NaN.
  virtual bool encodeMinifloats(const Minifloat& format, bool saturate, const Matrix& values, std::uint8_t* codes) = 0;
  // False if any code is wider than the format.
  virtual bool decodeMinifloats(const Minifloat& format, const std::uint8_t* codes, const Matrix& values) = 0;
  virtual void searchPulses(const PulseSearch& search) = 0;
  virtual void encodePyramids(const Matrix& pulses, const PyramidCodes& codes) = 0;
  virtual void decodePyramids(const PyramidCodes& codes, const PyramidDecoding& decoding) = 0;
  virtual void readMemory(ByteSpan span) = 0;
  // Returns the number of operations done.
  virtual double spin(bool integers, Index tasks) = 0;
};

// Runs a kernel on the first device, once for the process.
const DeviceInfo& findDevice();

// Throws DEVICE_UNAVAILABLE unless findDevice found one.
std::unique_ptr<Device> openDevice();

}  // namespace lowbit
