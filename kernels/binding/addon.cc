// The JavaScript face of a device. kernels/addon.ts holds its types.
#include <napi.h>

#include <cmath>
#include <optional>

#include "collectives/shared_memory.h"
#include "core/queue.h"
#include "cpu/backend.h"
#include "cpu/form.h"
#include "cpu/peaks.h"

namespace headshard {
namespace {

size_t sizeOf(const Napi::Value& value) {
  const double number = value.As<Napi::Number>().DoubleValue();
  check(number >= 0 && number <= 0x1p48 && number == std::floor(number), "expected a whole number, not negative");
  return number;
}

int intOf(const Napi::Value& value) {
  const size_t size = sizeOf(value);
  check(size <= INT32_MAX, "a number is too large");
  return size;
}

std::string textOf(const Napi::Value& value) { return value.As<Napi::String>().Utf8Value(); }

// The first `count` elements of a typed array.
std::span<std::byte> bytesOf(const Napi::Value& value, size_t count) {
  napi_typedarray_type type;
  size_t length;
  void* data;
  check(napi_get_typedarray_info(value.Env(), value, &type, &length, &data, nullptr, nullptr) == napi_ok,
        "expected a typed array");
  check(count <= length, "the array is too short");
  return {static_cast<std::byte*>(data), count * value.As<Napi::TypedArray>().ElementSize()};
}

ElementType elementTypeOf(const std::string& name) {
  if (name == "float32") return ElementType::Float32;
  if (name == "bfloat16") return ElementType::Bfloat16;
  check(name == "int32", "unknown element type");
  return ElementType::Int32;
}

WeightType weightTypeOf(const std::string& name) {
  for (size_t type = 0; type < kStoredBlocks.size(); ++type) {
    if (kStoredBlocks[type].name == name) return static_cast<WeightType>(type);
  }
  throw std::runtime_error("unknown weight type " + name);
}

std::unique_ptr<Backend> openBackend(const Napi::Object& options) {
  std::unique_ptr<Collectives> collectives;
  if (const Napi::Value value = options.Get("group"); !value.IsUndefined()) {
    const Napi::Object group = value.As<Napi::Object>();
    collectives =
        joinSharedMemory({intOf(group.Get("descriptor")), intOf(group.Get("rank")), intOf(group.Get("rankCount")),
                          std::chrono::milliseconds(intOf(group.Get("timeoutMs")))});
  }
  return cpu::openBackend(cpu::findForm(textOf(options.Get("form"))), intOf(options.Get("threads")),
                          options.Get("exact").ToBoolean(), std::move(collectives));
}

class Device : public Napi::ObjectWrap<Device> {
 public:
  static Napi::Function define(Napi::Env env) {
    return DefineClass(env, "Device",
                       {
                           InstanceMethod<&Device::createBuffer>("createBuffer"),
                           InstanceMethod<&Device::resizeBuffer>("resizeBuffer"),
                           InstanceMethod<&Device::write>("write"),
                           InstanceMethod<&Device::read>("read"),
                           InstanceMethod<&Device::createMatrix>("createMatrix"),
                           InstanceMethod<&Device::fillMatrix>("fillMatrix"),
                           InstanceMethod<&Device::run>("run"),
                           InstanceMethod<&Device::close>("close"),
                       });
  }

  explicit Device(const Napi::CallbackInfo& info)
      : ObjectWrap(info), backend_(openBackend(info[0].As<Napi::Object>())) {
    resources_.emplace(*backend_);
    completion_ = Completion::New(info.Env(), "headshard", 0, 1);
    completion_.Unref(info.Env());
    queue_.emplace(*backend_, *resources_, [this](const std::string& failure) {
      failure_ = failure;
      completion_.NonBlockingCall(this);
    });
    // Hooks run newest first, so this one stops the queue before Node tears down what the queue calls.
    exitHook_ = info.Env().AddCleanupHook(&Device::stopAtExit, this);
  }

  ~Device() override { release(); }

 private:
  static void stopAtExit(Device* device) {
    device->exiting_ = true;
    device->release();
  }

  static void settle(Napi::Env env, Napi::Function, std::nullptr_t*, Device* device) {
    if (!env) return;
    const Napi::Promise::Deferred running = *device->running_;
    device->running_.reset();
    if (device->queue_) device->completion_.Unref(env);
    if (device->failure_.empty()) {
      running.Resolve(env.Undefined());
    } else {
      running.Reject(Napi::Error::New(env, device->failure_).Value());
    }
    device->Unref();
  }

  using Completion = Napi::TypedThreadSafeFunction<std::nullptr_t, Device, settle>;

  void release() {
    if (!queue_) return;
    queue_.reset();
    completion_.Release();
    resources_.reset();
    backend_.reset();
    if (!exiting_) exitHook_.Remove(Env());
  }

  Resources& idleResources() {
    check(queue_.has_value(), "the device is closed");
    check(!running_, "the device is running a program");
    return *resources_;
  }

  Napi::Value createBuffer(const Napi::CallbackInfo& info) {
    return Napi::Number::New(Env(), idleResources().createBuffer(elementTypeOf(textOf(info[0])), sizeOf(info[1])));
  }

  void resizeBuffer(const Napi::CallbackInfo& info) { idleResources().resizeBuffer(intOf(info[0]), sizeOf(info[1])); }

  void write(const Napi::CallbackInfo& info) {
    idleResources().write(intOf(info[0]), bytesOf(info[1], sizeOf(info[2])));
  }

  void read(const Napi::CallbackInfo& info) { idleResources().read(intOf(info[0]), bytesOf(info[1], sizeOf(info[2]))); }

  Napi::Value createMatrix(const Napi::CallbackInfo& info) {
    const MatrixShape shape{weightTypeOf(textOf(info[0])), intOf(info[1]), intOf(info[2]), intOf(info[3])};
    return Napi::Number::New(Env(), idleResources().createMatrix(shape));
  }

  void fillMatrix(const Napi::CallbackInfo& info) {
    const std::span<std::byte> stored = bytesOf(info[3], info[3].As<Napi::TypedArray>().ElementLength());
    idleResources().fillMatrix(intOf(info[0]), intOf(info[1]), intOf(info[2]), stored, sizeOf(info[4]));
  }

  Napi::Value run(const Napi::CallbackInfo& info) {
    idleResources();
    check(info[0].As<Napi::TypedArray>().TypedArrayType() == napi_int32_array, "a program is an Int32Array");
    const size_t length = sizeOf(info[1]);
    queue_->submit({reinterpret_cast<const int32_t*>(bytesOf(info[0], length).data()), length});
    running_ = Napi::Promise::Deferred::New(Env());
    completion_.Ref(Env());
    Ref();
    return running_->Promise();
  }

  void close(const Napi::CallbackInfo&) { release(); }

  std::unique_ptr<Backend> backend_;
  std::optional<Resources> resources_;
  std::optional<Queue> queue_;
  Completion completion_;
  std::optional<Napi::Promise::Deferred> running_;
  std::string failure_;
  Napi::Env::CleanupHook<void (*)(Device*), Device> exitHook_;
  bool exiting_ = false;
};

Napi::Array listOf(Napi::Env env, const std::vector<std::string_view>& names) {
  Napi::Array list = Napi::Array::New(env);
  for (const std::string_view name : names) list.Set(list.Length(), Napi::String::New(env, name.data(), name.size()));
  return list;
}

Napi::Value measureCpuPeaks(const Napi::CallbackInfo& info) {
  const cpu::Peaks peaks = cpu::measurePeaks(cpu::findForm(textOf(info[0])), intOf(info[1]), sizeOf(info[2]));
  Napi::Object result = Napi::Object::New(info.Env());
  result.Set("bytesPerSecond", peaks.bytesPerSecond);
  result.Set("operationsPerSecond", peaks.operationsPerSecond);
  return result;
}

Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  exports.Set("Device", Device::define(env));
  exports.Set("operations", listOf(env, Interpreter::operationNames()));
  exports.Set("cpuForms", listOf(env, cpu::supportedForms()));
  exports.Set("measureCpuPeaks", Napi::Function::New<measureCpuPeaks>(env));
  return exports;
}

}  // namespace

NODE_API_MODULE(headshard, initialize)

}  // namespace headshard
