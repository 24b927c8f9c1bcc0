// The module of the CUDA back end.
#include <cstring>

#include "binding/device.h"
#include "cuda/backend.h"
#include "cuda/gpus.h"

namespace headshard {
namespace {

std::optional<NcclGroup::Options> groupOf(const Napi::Value& value) {
  if (value.IsUndefined()) return std::nullopt;
  const Napi::Object group = value.As<Napi::Object>();
  NcclGroup::Options options{{},
                             intOf(group.Get("rank")),
                             intOf(group.Get("rankCount")),
                             std::chrono::milliseconds(intOf(group.Get("timeoutMs")))};
  const Napi::Value id = group.Get("id");
  check(id.IsTypedArray() && id.As<Napi::TypedArray>().ByteLength() == sizeof options.id,
        "the group's id is malformed");
  std::memcpy(&options.id, bytesOf(id, 0).data(), sizeof options.id);
  return options;
}

std::unique_ptr<Backend> openBackend(const Napi::Object& options) {
  return cuda::openBackend(intOf(options.Get("ordinal")), options.Get("exact").ToBoolean(),
                           groupOf(options.Get("group")));
}

Napi::Value freeBytes(const Napi::CallbackInfo& info) {
  return Napi::Number::New(info.Env(), cuda::measureFreeBytes(reinterpret_cast<intptr_t>(info.Data())));
}

Napi::Value devices(const Napi::CallbackInfo& info) {
  Napi::Array list = Napi::Array::New(info.Env());
  for (intptr_t ordinal = 0, count = cuda::countGpus(); ordinal < count; ++ordinal) {
    const cuda::Gpu gpu = cuda::describeGpu(ordinal);
    Napi::Object entry = Napi::Object::New(info.Env());
    entry.Set("name", gpu.name);
    entry.Set("totalBytes", static_cast<double>(gpu.totalBytes));
    entry.Set("computeCapability", std::to_string(gpu.major) + "." + std::to_string(gpu.minor));
    // Only on demand, or every rank would take memory on every other rank's GPU.
    entry.DefineProperty(
        Napi::PropertyDescriptor::Accessor<freeBytes>("freeBytes", napi_enumerable, reinterpret_cast<void*>(ordinal)));
    list.Set(list.Length(), entry);
  }
  return list;
}

Napi::Value ncclVersion(const Napi::CallbackInfo& info) { return Napi::String::New(info.Env(), NcclGroup::version()); }

Napi::Value makeNcclId(const Napi::CallbackInfo& info) {
  const ncclUniqueId id = NcclGroup::makeId();
  Napi::Uint8Array bytes = Napi::Uint8Array::New(info.Env(), sizeof id);
  std::memcpy(bytes.Data(), &id, sizeof id);
  return bytes;
}

Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  exportDevice(exports, openBackend);
  exports.Set("devices", Napi::Function::New<devices>(env));
  exports.Set("ncclVersion", Napi::Function::New<ncclVersion>(env));
  exports.Set("ncclUniqueId", Napi::Function::New<makeNcclId>(env));
  return exports;
}

}  // namespace

NODE_API_MODULE(headshard_cuda, initialize)

}  // namespace headshard
