// The module of the CPU back end.
#include "binding/device.h"
#include "binding/joined_collectives.h"
#include "collectives/shared_memory.h"
#include "cpu/backend.h"
#include "cpu/form.h"
#include "cpu/peaks.h"

namespace headshard {
namespace {

std::unique_ptr<Backend> openBackend(const Napi::Object& options) {
  std::unique_ptr<Collectives> collectives;
  if (const Napi::Value value = options.Get("group"); !value.IsUndefined()) {
    const Napi::Object group = value.As<Napi::Object>();
    collectives =
        joinSharedMemory({intOf(group.Get("descriptor")), intOf(group.Get("rank")), intOf(group.Get("rankCount")),
                          std::chrono::milliseconds(intOf(group.Get("timeoutMs")))});
  }
  if (const Napi::Value joined = options.Get("collectives"); !joined.IsUndefined())
    collectives = takeCollectives(joined);
  return cpu::openBackend(cpu::findForm(textOf(options.Get("form"))), intOf(options.Get("threads")),
                          options.Get("exact").ToBoolean(), options.Get("invariant").ToBoolean(),
                          std::move(collectives));
}

Napi::Value measureCpuPeaks(const Napi::CallbackInfo& info) {
  const cpu::Peaks peaks = cpu::measurePeaks(cpu::findForm(textOf(info[0])), intOf(info[1]), sizeOf(info[2]));
  Napi::Object result = Napi::Object::New(info.Env());
  result.Set("bytesPerSecond", peaks.bytesPerSecond);
  result.Set("operationsPerSecond", peaks.operationsPerSecond);
  return result;
}

Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  exportDevice(exports, openBackend);
  exports.Set("cpuForms", listOf(env, cpu::supportedForms()));
  exports.Set("measureCpuPeaks", Napi::Function::New<measureCpuPeaks>(env));
  return exports;
}

}  // namespace

NODE_API_MODULE(headshard, initialize)

}  // namespace headshard
