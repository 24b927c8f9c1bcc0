// Carries collectives through JavaScript, from the module that made them to a CPU device.
#pragma once

#include "binding/values.h"
#include "collectives/collectives.h"

namespace headshard {

using JoinedCollectives = Napi::External<std::unique_ptr<Collectives>>;

inline constexpr napi_type_tag kJoinedCollectivesTag{0x6865616473686172, 0x645f636f6c6c6563};

inline Napi::Value wrapCollectives(Napi::Env env, std::unique_ptr<Collectives> collectives) {
  const auto joined = JoinedCollectives::New(env, new std::unique_ptr<Collectives>(std::move(collectives)),
                                             [](Napi::Env, std::unique_ptr<Collectives>* held) { delete held; });
  joined.TypeTag(&kJoinedCollectivesTag);
  return joined;
}

inline std::unique_ptr<Collectives> takeCollectives(const Napi::Value& value) {
  check(value.IsExternal() && value.As<JoinedCollectives>().CheckTypeTag(&kJoinedCollectivesTag),
        "expected joined collectives");
  std::unique_ptr<Collectives>& held = *value.As<JoinedCollectives>().Data();
  check(held != nullptr, "another device has taken these collectives");
  return std::move(held);
}

}  // namespace headshard
