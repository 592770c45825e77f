#pragma once

#include "test/cuda/interpreter/device.h"

namespace ptx {

struct KernelCall {
  std::string name;
  std::function<void()> run;
};

// Checks a launch and copies its arguments.
KernelCall prepareCall(const void* stub, dim3 grid, dim3 block, void** arguments, std::size_t dynamicBytes);

}  // namespace ptx
