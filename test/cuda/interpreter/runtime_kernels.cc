// The runtime's calls for kernels, the device and errors. Those that start with underscores are what nvcc emits.
#include <cstring>
#include <optional>
#include <utility>

#include "test/cuda/interpreter/functions.h"
#include "test/cuda/interpreter/launch.h"

using namespace ptx;

namespace {

constexpr Word kMostThreads = 1024;
constexpr Word kDefaultSharedBytes = 48 << 10;
// As on sm_86, 89 and 120, which have least.
constexpr Word kMostSharedBytes = 99 << 10;

int architecture() {
  const char* given = std::getenv("PTX_ARCHITECTURE");
  return given == nullptr ? 80 : std::stoi(given);
}

struct Binary {
  std::string_view source;
  std::optional<std::map<std::string, Kernel>> kernels;
};

struct Function {
  Binary* binary;
  std::string name;
  std::optional<Word> mostDynamicBytes;
  std::optional<Program> program;

  const Kernel& kernel() const {
    if (!binary->kernels) binary->kernels = parseModule(binary->source, Device::get().global);
    refuseUnless(binary->kernels->contains(name), cudaErrorNoKernelImageForDevice);
    return binary->kernels->at(name);
  }

  Word staticBytes() const {
    Word bytes = 0;
    for (const auto& [address, variable] : kernel().variables)
      bytes += variable.space == Space::kShared ? variable.size : 0;
    return bytes;
  }

  Word dynamicLimit() const { return mostDynamicBytes.value_or(kDefaultSharedBytes - staticBytes()); }
};

// By the host's stub. Programs register theirs before this library's statics could be relied on.
std::map<const void*, Function>& functions() {
  static auto* all = new std::map<const void*, Function>;
  return *all;
}

Function& functionOf(const void* stub) {
  refuseUnless(functions().contains(stub), cudaErrorInvalidDeviceFunction);
  return functions().at(stub);
}

struct Configuration {
  dim3 grid;
  dim3 block;
  std::size_t dynamicBytes;
  cudaStream_t stream;
};

thread_local std::vector<Configuration> configurations;

template <class Field>
Field fieldAt(const char* bytes, std::size_t offset) {
  Field field;
  std::memcpy(static_cast<void*>(&field), bytes + offset, sizeof(field));
  return field;
}

// A fat binary has a header with its own size at byte 6 and that of its entries at 8. An entry has its kind, which
// is 1 for PTX, the size of its header at 4, that of its content at 8, and its architecture at 28.
std::string_view sourceIn(const char* binary) {
  const char* entry = binary + fieldAt<std::uint16_t>(binary, 6);
  for (const char* end = entry + fieldAt<Word>(binary, 8); entry < end;) {
    const char* content = entry + fieldAt<std::uint32_t>(entry, 4);
    const Word size = fieldAt<Word>(entry, 8);
    if (fieldAt<std::uint16_t>(entry, 0) == 1 && fieldAt<int>(entry, 28) <= architecture())
      return {content, strnlen(content, size)};
    entry = content + size;
  }
  return {};
}

void checkLimits(const Function& function, const Launch& launch) {
  const auto& [grid, block, dynamicBytes, parameters] = launch;
  const Word threads = block[0] * block[1] * block[2];
  const bool isGridValid =
      grid[0] * grid[1] * grid[2] > 0 && grid[0] <= INT32_MAX && grid[1] <= 65535 && grid[2] <= 65535;
  refuseUnless(isGridValid && threads > 0 && threads <= kMostThreads && block[2] <= 64, cudaErrorInvalidConfiguration);
  refuseUnless(threads <= function.kernel().mostThreads && dynamicBytes <= function.dynamicLimit());
}

}  // namespace

KernelCall ptx::prepareCall(const void* stub, dim3 grid, dim3 block, void** arguments, std::size_t dynamicBytes) {
  Function& function = functionOf(stub);
  const auto launch =
      std::make_shared<Launch>(Extent{grid.x, grid.y, grid.z}, Extent{block.x, block.y, block.z}, dynamicBytes);
  checkLimits(function, *launch);
  for (const Variable& parameter : function.kernel().parameters) {
    launch->parameters.add(parameter.address, parameter.size);
    std::memcpy(launch->parameters.at(parameter.address, parameter.size, 1), *arguments++, parameter.size);
  }
  if (!function.program) function.program.emplace(function.kernel());
  const auto run = [=, &function] {
    if (std::getenv("PTX_TRACE") == nullptr) return function.program->run(*launch, Device::get().global, nullptr);
    Counters counters;
    function.program->run(*launch, Device::get().global, &counters);
    trace(R"(counts {"name":")" + function.name + R"(","blocks":)" + std::to_string(grid.x * grid.y * grid.z) +
          ",\"threads\":" + std::to_string(block.x * block.y * block.z) +
          ",\"dynamicBytes\":" + std::to_string(dynamicBytes) + counters.fields() + "}");
  };
  return {function.name, run};
}

// NOLINTBEGIN(bugprone-reserved-identifier)
extern "C" {

void** __cudaRegisterFatBinary(void* wrapper) {
  return reinterpret_cast<void**>(new Binary{sourceIn(fieldAt<const char*>(static_cast<const char*>(wrapper), 8)), {}});
}

void __cudaRegisterFunction(void** binary, const char* stub, char* /*deviceFunction*/, const char* name, ...) {
  functions().emplace(stub, Function{reinterpret_cast<Binary*>(binary), name, {}, {}});
}

// No call here takes a variable's symbol, and a process keeps its binaries to its end.
void __cudaRegisterVar(...) {}
void __cudaRegisterFatBinaryEnd(void** /*binary*/) {}
void __cudaUnregisterFatBinary(void** /*binary*/) {}

// Only managed variables need it.
char __cudaInitModule(void** /*binary*/) { return 0; }

unsigned __cudaPushCallConfiguration(dim3 grid, dim3 block, std::size_t dynamicBytes, cudaStream_t stream) {
  configurations.push_back({grid, block, dynamicBytes, stream});
  return 0;
}

cudaError_t __cudaPopCallConfiguration(dim3* grid, dim3* block, std::size_t* dynamicBytes, cudaStream_t* stream) {
  const Configuration& last = configurations.back();
  std::tie(*grid, *block, *dynamicBytes, *stream) = std::tie(last.grid, last.block, last.dynamicBytes, last.stream);
  configurations.pop_back();
  return cudaSuccess;
}
}
// NOLINTEND(bugprone-reserved-identifier)

cudaError_t cudaLaunchKernel(const void* stub, dim3 grid, dim3 block, void** arguments, std::size_t dynamicBytes,
                             cudaStream_t stream) {
  return call([&](Device& device) {
    const KernelCall kernel = prepareCall(stub, grid, block, arguments, dynamicBytes);
    trace("launch " + kernel.name);
    device.enqueue(stream, kernel.run);
  });
}

cudaError_t cudaFuncSetAttribute(const void* stub, cudaFuncAttribute attribute, int value) {
  return call([&](Device& /*device*/) {
    Function& function = functionOf(stub);
    refuseUnless(attribute == cudaFuncAttributeMaxDynamicSharedMemorySize && value >= 0 &&
                 value + function.staticBytes() <= kMostSharedBytes);
    function.mostDynamicBytes = value;
  });
}

cudaError_t cudaFuncGetAttributes(cudaFuncAttributes* attributes, const void* stub) {
  return call([&](Device& /*device*/) {
    const Function& function = functionOf(stub);
    *attributes = {.sharedSizeBytes = function.staticBytes(),
                   .maxThreadsPerBlock = static_cast<int>(function.kernel().mostThreads),
                   .ptxVersion = 80,
                   .binaryVersion = architecture(),
                   .maxDynamicSharedSizeBytes = static_cast<int>(function.dynamicLimit())};
  });
}

cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessorWithFlags(int* blocks, const void* stub, int /*threads*/,
                                                                   std::size_t dynamicBytes, unsigned /*flags*/) {
  return call([&](Device& /*device*/) { *blocks = dynamicBytes <= functionOf(stub).dynamicLimit() ? 1 : 0; });
}

cudaError_t cudaDriverGetVersion(int* version) {
  return call([&](Device& /*device*/) { *version = CUDART_VERSION; });
}

cudaError_t cudaGetDeviceCount(int* count) {
  return call([&](Device& /*device*/) { *count = 1; });
}

cudaError_t cudaGetDevice(int* index) {
  return call([&](Device& /*device*/) { *index = 0; });
}

cudaError_t cudaSetDevice(int index) {
  return call([&](Device& /*device*/) { refuseUnless(index == 0, cudaErrorInvalidDevice); });
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int index) {
  static const std::map<cudaDeviceAttr, int> kAttributes = {{cudaDevAttrMaxGridDimX, INT32_MAX},
                                                            {cudaDevAttrMultiProcessorCount, 1},
                                                            {cudaDevAttrMaxSharedMemoryPerBlock, kDefaultSharedBytes},
                                                            {cudaDevAttrMaxSharedMemoryPerBlockOptin, kMostSharedBytes},
                                                            {cudaDevAttrComputeCapabilityMajor, architecture() / 10},
                                                            {cudaDevAttrComputeCapabilityMinor, architecture() % 10}};
  return call([&](Device& /*device*/) {
    refuseUnless(index == 0 && kAttributes.contains(attribute));
    *value = kAttributes.at(attribute);
  });
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int index) {
  return call([&](Device& /*device*/) {
    refuseUnless(index == 0, cudaErrorInvalidDevice);
    *properties = {"PTX interpreter"};
    properties->multiProcessorCount = 1;
    properties->totalGlobalMem = kDeviceBytes;
    properties->major = architecture() / 10;
    properties->minor = architecture() % 10;
  });
}

cudaError_t cudaPeekAtLastError() {
  const cudaError_t sticky = call([](Device& /*device*/) {});
  return sticky == cudaSuccess ? lastError : sticky;
}

cudaError_t cudaGetLastError() {
  const cudaError_t last = cudaPeekAtLastError();
  lastError = cudaSuccess;
  return last;
}

const char* cudaGetErrorString(cudaError_t status) {
  static const std::map<cudaError_t, const char*> kTexts = {{cudaSuccess, "no error"},
                                                            {cudaErrorInvalidValue, "invalid argument"},
                                                            {cudaErrorMemoryAllocation, "out of memory"},
                                                            {cudaErrorInvalidConfiguration, "invalid configuration"},
                                                            {cudaErrorNoKernelImageForDevice, "no PTX for this device"},
                                                            {cudaErrorLaunchFailure, "launch failure"}};
  return kTexts.contains(status) ? kTexts.at(status) : "invalid device, function or handle";
}
