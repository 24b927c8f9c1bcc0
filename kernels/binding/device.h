// The JavaScript face of a device, whatever its back end. kernels/addon.ts holds its types.
#pragma once

#include "binding/values.h"
#include "core/backend.h"

namespace headshard {

using OpenBackend = std::unique_ptr<Backend> (*)(const Napi::Object& options);

// Exports `Device` and `operations`.
void exportDevice(Napi::Object exports, OpenBackend open);

}  // namespace headshard
