#include "lib/core/device.h"

#include <optional>

#include "cuda/executor.h"
#include "cuda/kernels.h"
#include "lib/core/bit_rows.h"
#include "lib/core/failure.h"

namespace lowbit {
namespace cuda {
namespace {

constexpr int kOldestArchitecture = 80;

class CudaDevice final : public Device {
 public:
  void runJob(Allocations allocations, const std::function<void()>& work) override {
    mirrors_.emplace(gpu_, std::move(allocations));
    try {
      work();
      gpu_.wait();
    } catch (...) {
      // What was queued must not outlive the job's hold on its allocations.
      if (cudaDeviceSynchronize() != cudaSuccess) cudaGetLastError();
      mirrors_.reset();
      throw;
    }
    mirrors_.reset();
  }

  void yieldAllocations() override {
    gpu_.wait();
    mirrors().yieldAll();
  }

  void uploadAllocations() override { mirrors().uploadAll(); }

  void runPlan(const Host& host, const Plan& plan, const Step& step) override {
    cuda::runPlan({gpu_, mirrors(), host, stepMemory_}, plan, step);
  }

  void multiply(const Product& host) override {
    Product product = host;
    product.left = mirrors().of(host.left);
    product.right = mirrors().of(host.right);
    product.output = mirrors().of(host.output, Use::kWrite);
    cuda::multiply(gpu_, product);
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

  void readMemory(ByteSpan span) override { cuda::readMemory(gpu_, {mirrors().of(span.data, span.size), span.size}); }
  double spin(bool integers, Index tasks) override { return cuda::spin(gpu_, integers, tasks); }

 private:
  Mirrors& mirrors() {
    if (!mirrors_) throw Failure("INVALID_ARGUMENT", "Expected the device to be used within a job.");
    return *mirrors_;
  }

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
  return std::make_unique<cuda::CudaDevice>();
}

}  // namespace lowbit
