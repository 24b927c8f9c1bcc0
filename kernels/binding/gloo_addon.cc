// The module of Gloo's collectives. kernels/gloo.ts holds its types.
#include "binding/joined_collectives.h"
#include "collectives/gloo.h"

namespace headshard {
namespace {

class Endpoint : public Napi::ObjectWrap<Endpoint> {
 public:
  static Napi::Function define(Napi::Env env) {
    return DefineClass(env, "Endpoint",
                       {InstanceMethod<&Endpoint::invitation>("invitation"), InstanceMethod<&Endpoint::join>("join")});
  }

  explicit Endpoint(const Napi::CallbackInfo& info) : ObjectWrap(info) {
    const Napi::Object options = info[0].As<Napi::Object>();
    gloo_ = listenForGloo({textOf(options.Get("address")), intOf(options.Get("rank")), intOf(options.Get("rankCount")),
                           std::chrono::milliseconds(intOf(options.Get("timeoutMs")))});
  }

 private:
  GlooCollectives& listening() {
    check(gloo_ != nullptr, "the endpoint has joined its group");
    return *gloo_;
  }

  Napi::Value invitation(const Napi::CallbackInfo&) {
    const GlooCollectives::Invitation bytes = listening().invitation();
    return Napi::Buffer<char>::Copy(Env(), bytes.data(), bytes.size());
  }

  Napi::Value join(const Napi::CallbackInfo& info) {
    const Napi::Array list = info[0].As<Napi::Array>();
    std::vector<GlooCollectives::Invitation> invitations;
    for (uint32_t rank = 0; rank < list.Length(); ++rank) {
      const Napi::Value value = list.Get(rank);
      const std::span<std::byte> bytes = bytesOf(value, value.As<Napi::TypedArray>().ElementLength());
      const char* first = reinterpret_cast<const char*>(bytes.data());
      invitations.emplace_back(first, first + bytes.size());
    }
    listening().accept(invitations);
    return wrapCollectives(Env(), std::move(gloo_));
  }

  std::unique_ptr<GlooCollectives> gloo_;
};

Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  exports.Set("Endpoint", Endpoint::define(env));
  return exports;
}

}  // namespace

NODE_API_MODULE(headshard_gloo, initialize)

}  // namespace headshard
