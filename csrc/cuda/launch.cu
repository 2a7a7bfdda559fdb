// Binds the CUDA kernels to the ops: device, stream, checks and launch.
#include <cuda_runtime.h>
#include <torch/csrc/stable/accelerator.h>

#include <algorithm>
#include <stdexcept>

#include "../arguments.h"
#include "kernels.cuh"

namespace meetcuda::cuda {
namespace {

void check(cudaError_t error, const char* action) {
  if (error == cudaSuccess) return;
  throw std::runtime_error(std::string("meetcuda: CUDA could not ") + action + ": " +
                           cudaGetErrorString(error));
}

cudaStream_t current_stream(int device) {
  void* stream = nullptr;
  TORCH_ERROR_CODE_CHECK(aoti_torch_get_current_cuda_stream(device, &stream));
  return static_cast<cudaStream_t>(stream);
}

template <class T>
std::vector<T> to_host(const T* from, int64_t count, cudaStream_t stream) {
  std::vector<T> copy(count);
  check(cudaMemcpyAsync(copy.data(), from, count * sizeof(T), cudaMemcpyDeviceToHost, stream),
        "read the program");
  check(cudaStreamSynchronize(stream), "finish its earlier work");
  return copy;
}

// Blocks that do not fit on the card at once run in turn, and a display watchdog times them all.
int64_t waves(const Launch& launch, int blocks, int device) {
  int processors = 0, blocks_each = 0;
  check(cudaDeviceGetAttribute(&processors, cudaDevAttrMultiProcessorCount, device),
        "count its processors");
  check(cudaOccupancyMaxActiveBlocksPerMultiprocessor(&blocks_each, launch.kernel, kThreads,
                                                      launch.shared_bytes),
        "load the kernel (is this card in TORCH_CUDA_ARCH_LIST?)");
  const int at_once = std::max(1, processors * blocks_each);
  return (blocks + at_once - 1) / at_once;
}

template <Op op>
void run_on_cuda(StableIValue* stack, uint64_t, uint64_t) {
  const Call call(stack, op);
  Batch batch = call.batch;
  if (batch.size == 0) return;
  const int device = call.tensors.front().get_device_index();
  const torch::stable::accelerator::DeviceGuard guard(device);
  const cudaStream_t stream = current_stream(device);
  const Launch launch = choose_launch(batch.shape, op == Op::kStep);

  // The step op must not wait for the device, or it could not be captured in a graph. Its row
  // needs no check: see single_step.
  if constexpr (op == Op::kRunProgram) {
    const Tensors& t = batch.tensors;
    const auto program = to_host(t.program, int64_t{batch.size} * batch.shape.rows, stream);
    check_program(batch, op, program.data(), to_host(t.counters, batch.size, stream).data());
    batch.budget = std::max<int64_t>(1, batch.budget / waves(launch, batch.size, device));
  }
  void* arguments[] = {&batch};
  check(cudaLaunchKernel(launch.kernel, dim3(batch.size), dim3(kThreads), arguments,
                         launch.shared_bytes, stream),
        "launch the kernel");
}

}  // namespace

// The tests run this file on the host, where it must register for CPU tensors under another name.
#ifndef MEETCUDA_HOST_SHIM
STABLE_TORCH_LIBRARY_IMPL(meetcuda, CUDA, library) {
  library.impl("run_program", &run_on_cuda<Op::kRunProgram>);
  library.impl("step", &run_on_cuda<Op::kStep>);
}
#endif

}  // namespace meetcuda::cuda
