#include "lib/core/device.h"

#include <optional>

#include "cuda/executor.h"
#include "cuda/kernels.h"
#include "cuda/placement.h"
#include "lib/core/bit_rows.h"
#include "lib/core/failure.h"

namespace lowbit {
namespace cuda {
namespace {

constexpr int kOldestArchitecture = 80;

class CudaDevice final : public Device {
 public:
  explicit CudaDevice(int architecture) { gpu_.architecture = architecture; }

  void runJob(Allocations allocations, const std::function<void()>& work) override {
    mirrors_.emplace(std::move(allocations));
    try {
      work();
      inTurn();
    } catch (...) {
      dropLaunches();
      mirrors_.reset();
      throw;
    }
    mirrors_.reset();
  }

  void wait() override { waitForDevice(); }
  void yieldAllocations() override { mirrors().yieldAll(); }

  void moveWeights(const Plan& plan, const Placement& placement) override {
    cuda::moveWeights(mirrors(), plan, placement);
  }

  void runPlan(const Host& host, const Plan& plan, const Step& step, const Placement& placement) override {
    cuda::runPlan({gpu_, mirrors(), host, stepMemory_, placement}, plan, step);
  }

  void copyPage(ByteSpan from, ByteSpan to) override {
    // Room for either may move the other.
    for (const ByteSpan page : {from, to}) mirrors().of(page.data, page.size, Use::kOwn);
    copyInTurn(mirrors().of(to.data, to.size, Use::kOwn), mirrors().of(from.data, from.size, Use::kOwn), from.size);
  }

  std::vector<double> sample(const Matrix& logits, std::span<const Sampler> samplers) override {
    return cuda::sample(gpu_, mirrors().of(logits), samplers);
  }

  void multiply(const Product& host) override {
    Product product = host;
    product.left = mirrors().of(host.left);
    product.right = mirrors().of(host.right);
    product.output = written(host.output);
    cuda::multiply(product);
  }

  void combine(float a, const Matrix& x, float b, const Matrix& y, const Matrix& output) override {
    cuda::combine(a, mirrors().of(x), b, mirrors().of(y), written(output));
  }

  void gather(const Matrix& input, std::span<const std::int32_t> rows, std::span<const std::int32_t> columns,
              const Matrix& output) override {
    std::vector<std::int32_t> both(rows.begin(), rows.end());
    both.insert(both.end(), columns.begin(), columns.end());
    const std::int32_t* sent = gpu_.lists.upload<std::int32_t>(both);
    cuda::gather(mirrors().of(input), sent, columns.empty() ? nullptr : sent + rows.size(), written(output));
  }

  void transpose(const Matrix& input, const Matrix& output, bool upperOnly) override {
    cuda::transpose(mirrors().of(input), written(output), upperOnly);
  }

  bool factorBlock(const Matrix& block) override { return cuda::factorBlock(gpu_, written(block)); }

  void solveTriangular(const Matrix& lower, bool transposed, const Matrix& values) override {
    cuda::solveTriangular(mirrors().of(lower), transposed, written(values));
  }

  void roundToGrid(GridRounding rounding) override {
    Grid& grid = rounding.grid;
    for (Matrix* read : {&rounding.weights, &rounding.factor, &grid.scales, &grid.zeros}) *read = mirrors().of(*read);
    for (Matrix* result : {&rounding.codes, &rounding.rounded}) *result = written(*result);
    grid.rowScales = mirrors().of(grid.rowScales, rounding.weights.columns);
    grid.table = mirrors().of(grid.table, 1 << grid.bits);
    rounding.groups = gpu_.lists.upload<std::int32_t>({rounding.groups, rounding.groups + rounding.weights.rows});
    cuda::roundToGrid(rounding);
  }

  void roundToTrellis(TrellisSpan span) override {
    const Index channels = span.targets.columns;
    for (Matrix* read : {&span.targets, &span.ahead, &span.factor}) *read = mirrors().of(*read);
    for (Matrix* result : {&span.codes, &span.rounded}) *result = written(*result);
    span.levels = mirrors().of(span.levels, 1 << windowBits(span.bits));
    span.scales = mirrors().of(span.scales, channels);
    for (float** result : {&span.states, &span.starts}) *result = mirrors().of(*result, channels, Use::kWrite);
    cuda::roundToTrellis(gpu_, span);
  }

  void transformRows(const Transform& transform, bool reverse, const Matrix& host) override {
    const Matrix values = mirrors().of(host, Use::kWrite);
    cuda::transformRows(gpu_, {values, values, mirrors().of(transform, host.columns), 1, reverse});
  }

  bool encodeMinifloats(const Minifloat& format, bool saturate, const Matrix& values, std::uint8_t* codes) override {
    return cuda::encodeMinifloats(gpu_, format, saturate, mirrors().of(values),
                                  mirrors().of(codes, values.columns, Use::kWrite));
  }

  bool decodeMinifloats(const Minifloat& format, const std::uint8_t* codes, const Matrix& values) override {
    return cuda::decodeMinifloats(gpu_, format, mirrors().of(codes, values.columns), mirrors().of(values, Use::kWrite));
  }

  void searchPulses(const PulseSearch& host) override {
    cuda::searchPulses(
        gpu_, {mirrors().of(host.targets), mirrors().of(host.factor), host.count, host.cap,
               mirrors().of(host.pulses, Use::kWrite), mirrors().of(host.gains, host.targets.columns, Use::kWrite)});
  }

  void encodePyramids(const Matrix& pulses, const PyramidCodes& codes) override {
    cuda::encodePyramids(gpu_, mirrors().of(pulses), mirrorOf(codes, Use::kWrite));
  }

  void decodePyramids(const PyramidCodes& codes, const PyramidDecoding& host) override {
    PyramidDecoding decoding{host.planes, mirrors().of(host.amplitudes),
                             mirrors().of(host.scales, 2 * codes.rows * codes.groupCount(), Use::kWrite)};
    for (PulsePlane& plane : decoding.planes)
      plane.codes = mirrors().of(plane.codes, codes.rows * packedRowBytes(codes.columns, plane.bits), Use::kWrite);
    cuda::decodePyramids(gpu_, mirrorOf(codes, Use::kRead), decoding);
  }

  void readMemory(ByteSpan span) override {
    cuda::readMemory(gpu_, {mirrors().of(span.data, span.size), span.size});
    wait();
  }

  double spin(bool integers, Index tasks) override {
    const double operations = cuda::spin(gpu_, integers, tasks);
    wait();
    return operations;
  }

 private:
  Mirrors& mirrors() {
    if (!mirrors_) throw Failure("INVALID_ARGUMENT", "Expected the device to be used within a job.");
    return *mirrors_;
  }

  Matrix written(const Matrix& host) { return mirrors().of(host, Use::kWrite); }

  PyramidCodes mirrorOf(PyramidCodes codes, Use use) {
    codes.data = mirrors().of(codes.data, codes.rows * codes.rowBytes(), use);
    return codes;
  }

  Gpu gpu_;
  StepMemory stepMemory_;
  std::optional<Mirrors> mirrors_;
};

DeviceInfo examine() {
  int count = 0;
  if (const cudaError_t status = cudaGetDeviceCount(&count); status != cudaSuccess || count == 0) {
    cudaGetLastError();
    if (status == cudaErrorInsufficientDriver)
      return {"There is no NVIDIA driver, or it is too old for CUDA " + std::to_string(CUDART_VERSION / 1000) + "."};
    return {std::string("CUDA found no GPU: ") +
            cudaGetErrorString(count == 0 && status == cudaSuccess ? cudaErrorNoDevice : status) + "."};
  }
  try {
    cudaDeviceProp properties{};
    check(cudaGetDeviceProperties(&properties, 0), "examining the GPU");
    DeviceInfo info{"", properties.name, 10 * properties.major + properties.minor,
                    static_cast<Index>(properties.totalGlobalMem)};
    check(cudaDriverGetVersion(&info.driver), "examining the GPU");
    if (info.architecture < kOldestArchitecture)
      return {info.name + " is sm_" + std::to_string(info.architecture) + ", and lowbit needs sm_80 or later."};
    Gpu gpu;
    return runsKernels(gpu) ? info : DeviceInfo{"A trial kernel gave a wrong result on " + info.name + "."};
  } catch (const Failure& failure) {
    return {failure.what()};
  }
}

}  // namespace
}  // namespace cuda

const DeviceInfo& findDevice() {
  static const DeviceInfo kInfo = cuda::examine();
  return kInfo;
}

std::unique_ptr<Device> openDevice() {
  if (!findDevice().fault.empty()) throw Failure("DEVICE_UNAVAILABLE", findDevice().fault);
  return std::make_unique<cuda::CudaDevice>(findDevice().architecture);
}

}  // namespace lowbit
