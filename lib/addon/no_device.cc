#include "lib/core/device.h"
#include "lib/core/failure.h"

namespace lowbit {

const DeviceInfo& findDevice() {
  static const DeviceInfo kNone{.fault = "This build of lowbit has no CUDA back end."};
  return kNone;
}

std::unique_ptr<Device> openDevice() { throw Failure("DEVICE_UNAVAILABLE", findDevice().fault); }

}  // namespace lowbit
