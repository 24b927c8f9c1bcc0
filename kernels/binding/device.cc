#include "binding/device.h"

#include <map>
#include <optional>

#include "core/queue.h"

namespace headshard {
namespace {

constexpr size_t kBorrowedAlignment = 64;

ElementType elementTypeOf(const std::string& name) {
  if (name == "float32") return ElementType::Float32;
  if (name == "bfloat16") return ElementType::Bfloat16;
  if (name == "int8") return ElementType::Int8;
  check(name == "int32", "unknown element type");
  return ElementType::Int32;
}

WeightType weightTypeOf(const std::string& name) {
  for (size_t type = 0; type < kStoredBlocks.size(); ++type) {
    if (kStoredBlocks[type].name == name) return static_cast<WeightType>(type);
  }
  throw std::runtime_error("unknown weight type " + name);
}

class Device : public Napi::ObjectWrap<Device> {
 public:
  static Napi::Function define(Napi::Env env, OpenBackend open) {
    return DefineClass(env, "Device",
                       {
                           InstanceMethod<&Device::createBuffer>("createBuffer"),
                           InstanceMethod<&Device::resizeBuffer>("resizeBuffer"),
                           InstanceMethod<&Device::borrowBuffer>("borrowBuffer"),
                           InstanceMethod<&Device::releaseBuffer>("releaseBuffer"),
                           InstanceMethod<&Device::write>("write"),
                           InstanceMethod<&Device::read>("read"),
                           InstanceMethod<&Device::createMatrix>("createMatrix"),
                           InstanceMethod<&Device::fillMatrix>("fillMatrix"),
                           InstanceMethod<&Device::run>("run"),
                           InstanceMethod<&Device::close>("close"),
                       },
                       reinterpret_cast<void*>(open));
  }

  explicit Device(const Napi::CallbackInfo& info)
      : ObjectWrap(info), backend_(reinterpret_cast<OpenBackend>(info.Data())(info[0].As<Napi::Object>())) {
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
    borrowed_.clear();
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

  Napi::Value borrowBuffer(const Napi::CallbackInfo& info) {
    const ElementType type = elementTypeOf(textOf(info[0]));
    const size_t length = sizeOf(info[1]);
    check(info[2].IsArrayBuffer(), "expected an ArrayBuffer");
    Napi::ArrayBuffer bytes = info[2].As<Napi::ArrayBuffer>();
    const size_t byteOffset = -reinterpret_cast<uintptr_t>(bytes.Data()) % kBorrowedAlignment;
    check(bytes.Data() && byteOffset + length * bytesOf(type) <= bytes.ByteLength(), "the array is too short");
    const int id = idleResources().borrowBuffer(type, length, static_cast<std::byte*>(bytes.Data()) + byteOffset);
    borrowed_[id] = Napi::Persistent(bytes);
    Napi::Object result = Napi::Object::New(Env());
    result.Set("buffer", id);
    result.Set("byteOffset", byteOffset);
    return result;
  }

  void releaseBuffer(const Napi::CallbackInfo& info) {
    const int id = intOf(info[0]);
    idleResources().releaseBuffer(id);
    borrowed_.erase(id);
  }

  static size_t byteOffsetOf(const Napi::CallbackInfo& info) {
    return sizeOf(info[3]) * info[1].As<Napi::TypedArray>().ElementSize();
  }

  void write(const Napi::CallbackInfo& info) {
    const std::span<std::byte> source = bytesOf(info[1], sizeOf(info[2]));
    idleResources().write(intOf(info[0]), byteOffsetOf(info), source);
  }

  void read(const Napi::CallbackInfo& info) {
    const std::span<std::byte> target = bytesOf(info[1], sizeOf(info[2]));
    idleResources().read(intOf(info[0]), byteOffsetOf(info), target);
  }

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

  // Keeps the memory of borrowed buffers from being collected.
  std::map<int, Napi::Reference<Napi::ArrayBuffer>> borrowed_;
  std::unique_ptr<Backend> backend_;
  std::optional<Resources> resources_;
  std::optional<Queue> queue_;
  Completion completion_;
  std::optional<Napi::Promise::Deferred> running_;
  std::string failure_;
  Napi::Env::CleanupHook<void (*)(Device*), Device> exitHook_;
  bool exiting_ = false;
};

}  // namespace

void exportDevice(Napi::Object exports, OpenBackend open) {
  exports.Set("Device", Device::define(exports.Env(), open));
  exports.Set("operations", listOf(exports.Env(), Interpreter::operationNames()));
}

}  // namespace headshard
