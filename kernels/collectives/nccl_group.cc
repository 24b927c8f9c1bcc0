#include "collectives/nccl_group.h"

#include <utility>

#include "core/backoff.h"
#include "core/check.h"

namespace headshard {
namespace {

std::string describe(ncclResult_t result) { return std::string("NCCL: ") + ncclGetErrorString(result); }

void checkNccl(ncclResult_t result) {
  if (result != ncclSuccess) throw std::runtime_error(describe(result));
}

}  // namespace

std::string NcclGroup::version() {
  int code;
  checkNccl(ncclGetVersion(&code));
  return std::to_string(code / 10000) + "." + std::to_string(code / 100 % 100) + "." + std::to_string(code % 100);
}

ncclUniqueId NcclGroup::makeId() {
  ncclUniqueId id;
  checkNccl(ncclGetUniqueId(&id));
  return id;
}

NcclGroup::NcclGroup(const Options& options) : options_(options) {
  check(options.rank < options.rankCount, "the rank is outside the group");
}

void NcclGroup::join() {
  if (!failure_.empty()) throw std::runtime_error("the group was aborted: " + failure_);
  if (communicator_) return;
  ncclConfig_t config = NCCL_CONFIG_INITIALIZER;
  config.blocking = 0;
  settle(ncclCommInitRankConfig(&communicator_, options_.rankCount, options_.id, options_.rank, &config));
}

// Destroying it instead could wait for ranks that are gone.
void NcclGroup::leave() {
  if (communicator_) ncclCommAbort(std::exchange(communicator_, nullptr));
}

void NcclGroup::allReduce(float* values, size_t count, Reduction reduction, cudaStream_t stream) {
  const ncclRedOp_t operation = reduction == Reduction::Sum ? ncclSum : ncclMax;
  settle(ncclAllReduce(values, values, count, ncclFloat32, operation, communicator_, stream));
}

void NcclGroup::broadcast(float* values, size_t count, int root, cudaStream_t stream) {
  check(root < options_.rankCount, "the root is outside the group");
  settle(ncclBroadcast(values, values, count, ncclFloat32, root, communicator_, stream));
}

void NcclGroup::allGather(float* parts, size_t count, cudaStream_t stream) {
  settle(ncclAllGather(parts + options_.rank * count, parts, count, ncclFloat32, communicator_, stream));
}

bool NcclGroup::watch(std::chrono::nanoseconds waited) {
  // After an abort, what is left on the stream ends by itself.
  if (!communicator_) return true;
  ncclResult_t state;
  failOn(ncclCommGetAsyncError(communicator_, &state));
  failOn(state);
  if (interrupted_) fail("the device was closed");
  if (waited > options_.timeout) {
    fail("the other ranks did not answer within " + std::to_string(options_.timeout.count()) + " ms");
  }
  return state == ncclSuccess;
}

void NcclGroup::settle(ncclResult_t result) {
  failOn(result);
  for (Backoff backoff; !watch(backoff.waited());) backoff.wait();
}

void NcclGroup::failOn(ncclResult_t result) {
  if (result == ncclSuccess || result == ncclInProgress) return;
  const std::string detail = ncclGetLastError(communicator_);
  fail(describe(result) + (detail.empty() ? "" : ": " + detail));
}

void NcclGroup::fail(const std::string& reason) {
  leave();
  failure_ = reason;
  throw std::runtime_error(reason);
}

}  // namespace headshard
