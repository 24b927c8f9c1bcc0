// Small programs, most of them wrong on purpose, that show what the emulation catches. Each prints its outcome.
#include <cublas_v2.h>
#include <nccl.h>

#include <cstdio>
#include <map>
#include <string>
#include <thread>

#include "cuda/ptx.cuh"

using namespace headshard::cuda;

namespace {

constexpr int kValues = 64;
constexpr size_t kBytes = kValues * sizeof(float);

cudaStream_t stream, otherStream;
float *device, *pinned;

void report(cudaError_t status) {
  if (status != cudaSuccess) puts(cudaGetErrorString(status));
}

void upload(cudaStream_t on) { report(cudaMemcpyAsync(device, pinned, kBytes, cudaMemcpyHostToDevice, on)); }
void download() { report(cudaMemcpyAsync(pinned, device, kBytes, cudaMemcpyDeviceToHost, stream)); }

void printValues() {
  download();
  const cudaError_t status = cudaStreamSynchronize(stream);
  status == cudaSuccess ? void(printf("%g %g\n", fabs(pinned[0]), fabs(pinned[kValues - 1]))) : report(status);
}

void launch(void (*kernel)(float*), unsigned threads = kValues, size_t sharedBytes = kBytes) {
  const cudaLaunchConfig_t config{1, threads, sharedBytes, stream};
  report(cudaLaunchKernelEx(&config, kernel, device));
}

void run(void (*kernel)(float*)) {
  upload(stream);
  launch(kernel);
  printValues();
}

float* shared() { return reinterpret_cast<float*>(sharedMemory()); }
void doNothing(float*) {}

template <bool Barrier>
void reverse(float* values) {
  shared()[threadIdx.x] = values[threadIdx.x];
  if (Barrier) __syncthreads();
  values[threadIdx.x] = shared()[kValues - 1 - threadIdx.x];
}

template <int Pending>
void copyThroughShared(float* values) {
  if (threadIdx.x % 4 == 0) copyAsync(shared() + threadIdx.x, values + threadIdx.x, true);
  commitCopies();
  awaitCopies<Pending>();
  __syncthreads();
  values[threadIdx.x] = shared()[threadIdx.x];
  __syncthreads();
  awaitCopies<0>();
}

// A group of one rank.
ncclComm_t join(int blocking = 0) {
  ncclUniqueId id;
  ncclComm_t communicator = nullptr;
  ncclConfig_t config{blocking};
  ncclGetUniqueId(&id);
  ncclResult_t state = ncclCommInitRankConfig(&communicator, 1, id, 0, &config);
  while (state == ncclInProgress) ncclCommGetAsyncError(communicator, &state);
  if (state != ncclSuccess) puts(ncclGetLastError(communicator));
  return communicator;
}

void allReduce(ncclComm_t communicator, bool settle) {
  ncclResult_t state = ncclAllReduce(device, device, kValues, ncclFloat32, ncclSum, communicator, stream);
  while (settle && state == ncclInProgress) ncclCommGetAsyncError(communicator, &state);
  if (state == ncclInvalidUsage) puts(ncclGetLastError(communicator));
}

void multiply(int stride) {
  cublasHandle_t handle;
  const float one = 1, zero = 0;
  cublasCreate(&handle);
  cublasSetStream(handle, stream);
  upload(stream);
  const cublasStatus_t status =
      cublasGemmEx(handle, CUBLAS_OP_N, CUBLAS_OP_N, 2, 2, 2, &one, device, CUDA_R_32F, stride, device + 4, CUDA_R_32F,
                   2, &zero, device + kValues - 4, CUDA_R_32F, 2, CUBLAS_COMPUTE_32F, CUBLAS_GEMM_DEFAULT);
  status == CUBLAS_STATUS_SUCCESS ? printValues() : void(puts(cublasGetStatusString(status)));
}

const std::map<std::string, void (*)()> kScenarios = {
    {"reading device memory on the host", [] { printf("%g\n", device[0]); }},
    {"memory that was never written", printValues},
    {"a result before its wait", [] { download(), printf("%g\n", pinned[0]); }},
    {"a source that changes before its copy", [] { upload(stream), pinned[0] = 7, printValues(); }},
    {"two streams without an event", [] { upload(otherStream), printValues(); }},
    {"two streams with an event",
     [] {
       cudaEvent_t event;
       cudaEventCreateWithFlags(&event, 0);
       upload(otherStream);
       cudaEventRecord(event, otherStream);
       cudaStreamWaitEvent(stream, event, 0);
       printValues();
     }},
    {"memory that is not pinned", [] { pinned = new float[kValues], upload(stream); }},
    {"memory that is registered twice", [] { report(cudaHostRegister(pinned + 1, 4, cudaHostRegisterMapped)); }},
    {"another GPU's stream", [] { cudaSetDevice(1), launch(doNothing); }},
    {"too many threads", [] { launch(doNothing, 1056); }},
    {"shared memory that was not asked for", [] { launch(doNothing, 32, 49 << 10); }},
    {"too much shared memory",
     [] { report(cudaFuncSetAttribute(doNothing, cudaFuncAttributeMaxDynamicSharedMemorySize, 164 << 10)); }},
    {"a barrier", [] { run(reverse<true>); }},
    {"no barrier", [] { run(reverse<false>); }},
    {"a barrier for some threads", [] { run([](float*) { threadIdx.x < 32 ? __syncthreads() : void(); }); }},
    {"a shuffle for some lanes", [] { run([](float*) { threadIdx.x < 7 && __shfl_sync(~0u, 1, 0); }); }},
    {"a copy after its wait", [] { run(copyThroughShared<0>); }},
    {"a copy before its wait", [] { run(copyThroughShared<1>); }},
    {"a misaligned copy", [] { run([](float* values) { copyAsync(shared(), values + 1, true); }); }},
    {"a misaligned vector", [] { run([](float* values) { *reinterpret_cast<float4*>(values + 1) = {}; }); }},
    {"a write past device memory", [] { run([](float* values) { values[threadIdx.x + 1] = 0; }); }},
    {"a write past shared memory", [] { run([](float*) { shared()[threadIdx.x + 1] = 0; }); }},
    {"a product by columns", [] { multiply(2); }},
    {"a product with a short stride", [] { multiply(1); }},
    {"a blocking communicator", [] { join(1); }},
    {"a collective that was not polled",
     [] {
       const ncclComm_t communicator = join();
       allReduce(communicator, false);
       allReduce(communicator, false);
     }},
    {"a collective from a second thread", [] { std::thread(allReduce, join(), true).join(); }},
    {"a bare wait for a collective", [] { allReduce(join(), true), printValues(); }},
    {"a full stream behind a collective",
     [] {
       allReduce(join(), true);
       for (int launches = 0; launches < 1024; ++launches) launch(doNothing);
     }},
};

}  // namespace

int main(int, char** arguments) {
  cudaStreamCreateWithFlags(&stream, cudaStreamNonBlocking);
  cudaStreamCreateWithFlags(&otherStream, cudaStreamNonBlocking);
  cudaMalloc(reinterpret_cast<void**>(&device), kBytes);
  cudaMallocHost(reinterpret_cast<void**>(&pinned), kBytes);
  for (int index = 0; index < kValues; ++index) pinned[index] = index + 1;
  kScenarios.at(arguments[1])();
}
