// The addon's entry points, typed in ts/native/addon.ts.
#include <algorithm>
#include <cmath>

#include "cpu/dispatch.h"
#include "cpu/high_planes.h"
#include "cpu/linear.h"
#include "cpu/optimal_scale.h"
#include "lib/addon/engine.h"
#include "lib/addon/pyramid_entries.h"
#include "lib/addon/thread_stacks.h"

namespace lowbit {
namespace {

Napi::Value instructionSets(const Napi::CallbackInfo& call) {
  auto names = Napi::Array::New(call.Env());
  for (const Kernels& kernels : supportedKernels()) names.Set(names.Length(), kernels.name);
  return names;
}

Napi::Value describeDevice(const Napi::CallbackInfo& call) {
  const DeviceInfo& info = findDevice();
  auto result = Napi::Object::New(call.Env());
  result.Set("available", info.fault.empty());
  if (info.fault.empty()) {
    result.Set("name", info.name);
    result.Set("architecture", "sm_" + std::to_string(info.architecture));
    result.Set("driver", std::to_string(info.driver / 1000) + "." + std::to_string(info.driver % 1000 / 10));
    result.Set("memoryBytes", static_cast<double>(info.bytes));
  } else {
    result.Set("reason", info.fault);
  }
  return result;
}

Napi::Value allocate(const Napi::CallbackInfo& call) {
  Owners owners;
  const Arguments arguments(call[0], owners);
  const Index size = arguments.integer("size", 0, kLargestAllocation);
  const bool sparse = arguments.flag("sparse");
  Memory memory(size, sparse);
  if (arguments.flag("smallPages")) avoidHugePages({memory.data(), size});
  return wrapHandle(call.Env(), HandleKind::kMemory, std::make_shared<Allocation>(std::move(memory), sparse),
                    arguments.flag("collected") ? size : 0);
}

Napi::Value mapFile(const Napi::CallbackInfo& call) {
  Owners owners;
  const Arguments arguments(call[0], owners);
  Memory memory = Memory::ofFile(static_cast<int>(arguments.integer("descriptor", 0, kLargestDimension)),
                                 arguments.integer("size", 1, kLargestAllocation));
  return wrapHandle(call.Env(), HandleKind::kMemory, std::make_shared<Allocation>(std::move(memory), false));
}

Napi::Value createHighPlanes(const Napi::CallbackInfo& call) {
  return wrapHandle(call.Env(), HandleKind::kHighPlanes, std::make_shared<LoadingPlanes>());
}

Napi::Value release(const Napi::CallbackInfo& call) {
  handleOf(call[0]).release(call.Env());
  return call.Env().Undefined();
}

// Copies between native bytes and a Uint8Array of the same length.
template <bool kToNative>
Napi::Value copyBytes(const Napi::CallbackInfo& call) {
  Owners owners;
  const ByteSpan span = Arguments(call[0], owners).asBytes();
  require(call[1].IsTypedArray() && call[1].As<Napi::TypedArray>().TypedArrayType() == napi_uint8_array,
          "a Uint8Array");
  auto array = call[1].As<Napi::Uint8Array>();
  require(static_cast<Index>(array.ElementLength()) == span.size, "an array as long as the native bytes");
  takeToHost(owners.allocations, kToNative ? HostUse::kWrite : HostUse::kRead);
  std::copy_n(kToNative ? array.Data() : span.data, span.size, kToNative ? span.data : array.Data());
  return call.Env().Undefined();
}

Napi::Value weightBytes(const Napi::CallbackInfo& call) {
  Owners owners;
  return Napi::Number::New(call.Env(), static_cast<double>(Arguments(call[0], owners).asWeightLayout().bytes()));
}

const Kernels& chosenKernels(const Arguments& arguments) {
  const auto& supported = supportedKernels();
  return supported[arguments.integer("instructionSet", 0, std::ssize(supported) - 1)];
}

Napi::Value dequantize(const Napi::CallbackInfo& call) {
  Owners owners;
  const Arguments arguments(call[0], owners);
  const Weights weights = arguments.weights("weights");
  const Transform inverse = arguments.transform("inverse", weights.columns);
  const Kernels& kernels = chosenKernels(arguments);
  require(call[1].IsTypedArray() && call[1].As<Napi::TypedArray>().TypedArrayType() == napi_float32_array,
          "a Float32Array");
  auto array = call[1].As<Napi::Float32Array>();
  require(static_cast<Index>(array.ElementLength()) == weights.rows * weights.columns, "room for every weight");
  takeToHost(owners.allocations, HostUse::kRead);
  const Matrix rows{array.Data(), weights.rows, weights.columns, weights.columns};
  for (Index row = 0; row < weights.rows; row += kPanelRows) {
    expandRows(kernels, weights, row, rows.rowRange(row, lesser(kPanelRows, weights.rows - row)));
  }
  if (arguments.has("planes")) {
    const HighPlanes& planes = arguments.highPlanes("planes");
    require(rows.hasShape(planes.rows, planes.columns), "high planes of the weights' shape");
    addHighPart(planes, rows);
  }
  std::vector<float> scratch(inverse.scratchFloats());
  for (Index row = 0; row < rows.rows && inverse.scales != nullptr; row++) {
    kernels.transformInReverse(inverse, rows.row(row), rows.columns, scratch.data());
  }
  return call.Env().Undefined();
}

std::span<const double> finiteDoubles(const Napi::Value& value, const std::string& name) {
  require(value.IsTypedArray() && value.As<Napi::TypedArray>().TypedArrayType() == napi_float64_array,
          "a Float64Array");
  const auto array = value.As<Napi::Float64Array>();
  const std::span<const double> numbers(array.Data(), array.ElementLength());
  if (std::all_of(numbers.begin(), numbers.end(), [](double number) { return std::isfinite(number); })) return numbers;
  throw Failure("NOT_FINITE", "The tensor \"" + name + "\" holds NaN or infinity.");
}

Napi::Value optimalScaleEntry(const Napi::CallbackInfo& call) {
  const auto codebook = finiteDoubles(call[1], "codebook");
  require(!codebook.empty(), "a codebook that is not empty");
  const ScaleFit fit = optimalScale(finiteDoubles(call[0], "values"), codebook);
  auto result = Napi::Object::New(call.Env());
  result.Set("scale", fit.scale);
  result.Set("loss", fit.loss);
  return result;
}

Napi::Value createPlan(const Napi::CallbackInfo& call) {
  auto owning = std::make_shared<OwningPlan>();
  owning->plan = readPlan(Arguments(call[0], owning->owners));
  auto result = Napi::Object::New(call.Env());
  const PageLayout& layout = owning->plan.pages;
  auto windows = Napi::Array::New(call.Env());
  for (const Index window : layout.windows) windows.Set(windows.Length(), static_cast<double>(window));
  result.Set("pageBytes", static_cast<double>(layout.pageBytes));
  result.Set("statePages", static_cast<double>(layout.statePages));
  result.Set("windows", windows);
  result.Set("handle", wrapHandle(call.Env(), HandleKind::kPlan, owning));
  return result;
}

Napi::Value createEngine(const Napi::CallbackInfo& call) {
  Owners owners;
  const Arguments arguments(call[0], owners);
  const Kernels& kernels = chosenKernels(arguments);
  PoolSettings pool{static_cast<int>(arguments.integer("threads", 1, kMostPoolThreads)), {}, arguments.flag("traced")};
  for (const Arguments& node : arguments.children("nodes"))
    pool.nodes.push_back({static_cast<int>(node.integer("id", 0, kMostCpus)), node.integers("cpus", 0, kMostCpus - 1)});
  require(call[1].IsFunction(), "a callback");
  return wrapHandle(call.Env(), HandleKind::kEngine,
                    Engine::start(call[1].As<Napi::Function>(), kernels, pool, arguments.flag("cuda")));
}

Napi::Value submit(const Napi::CallbackInfo& call) {
  static const JobTable kJobs = [] {
    JobTable all;
    for (const auto& table : {matrixJobs, weightJobs, blockJobs, vectorJobs, inferenceJobs, minifloatJobs, gradientJobs,
                              trainingJobs, probeJobs})
      all.merge(table());
    return all;
  }();
  const auto engine = unwrapHandle<Engine>(call[0], HandleKind::kEngine);
  const auto job = kJobs.find(call[1].IsString() ? call[1].As<Napi::String>().Utf8Value() : "");
  require(job != kJobs.end(), "the name of a job");
  Owners owners;
  Work work = job->second(Arguments(call[2], owners));
  engine->submit(call.Env(), std::move(work), std::move(owners));
  return call.Env().Undefined();
}

[[noreturn]] void throwToJavaScript(Napi::Env env, const char* code, const char* message) {
  const auto error = Napi::Error::New(env, message);
  error.Set("code", code);
  throw Napi::Error(error);
}

template <Napi::Value (*kEntry)(const Napi::CallbackInfo&)>
Napi::Value guarded(const Napi::CallbackInfo& call) {
  try {
    return kEntry(call);
  } catch (const Napi::Error&) {
    throw;
  } catch (const Failure& failure) {
    throwToJavaScript(call.Env(), failure.code(), failure.what());
  } catch (const std::exception& error) {
    // The standard library throws only for want of memory or threads.
    throwToJavaScript(call.Env(), "OUT_OF_MEMORY", error.what());
  }
}

Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  widenThreadStacks();
  exports.Set("instructionSets", Napi::Function::New<guarded<instructionSets>>(env));
  exports.Set("describeDevice", Napi::Function::New<guarded<describeDevice>>(env));
  exports.Set("allocate", Napi::Function::New<guarded<allocate>>(env));
  exports.Set("mapFile", Napi::Function::New<guarded<mapFile>>(env));
  exports.Set("createHighPlanes", Napi::Function::New<guarded<createHighPlanes>>(env));
  exports.Set("release", Napi::Function::New<guarded<release>>(env));
  exports.Set("write", Napi::Function::New<guarded<copyBytes<true>>>(env));
  exports.Set("read", Napi::Function::New<guarded<copyBytes<false>>>(env));
  exports.Set("weightBytes", Napi::Function::New<guarded<weightBytes>>(env));
  exports.Set("dequantize", Napi::Function::New<guarded<dequantize>>(env));
  exports.Set("optimalScale", Napi::Function::New<guarded<optimalScaleEntry>>(env));
  exports.Set("encodePyramid", Napi::Function::New<guarded<encodePyramidEntry>>(env));
  exports.Set("decodePyramid", Napi::Function::New<guarded<decodePyramidEntry>>(env));
  exports.Set("createPlan", Napi::Function::New<guarded<createPlan>>(env));
  exports.Set("createEngine", Napi::Function::New<guarded<createEngine>>(env));
  exports.Set("submit", Napi::Function::New<guarded<submit>>(env));
  return exports;
}

}  // namespace

NODE_API_MODULE(lowbit, initialize)

}  // namespace lowbit
