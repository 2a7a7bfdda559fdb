// Binds the CUDA kernels to the ops: device, stream, checks and launch.
#include <cuda_runtime.h>
#include <torch/csrc/stable/accelerator.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <stdexcept>

#include "../arguments.h"
#include "kernels.cuh"
#include "readouts.cuh"

namespace meetcuda::cuda {
namespace {

// Below this, barriers across blocks would cost more than they spread.
constexpr int kLeastSpreadWidth = 2 * kNeuronsPerSweep;

constexpr size_t kSharedOnEveryCard = 48 * 1024;

// Of this thread's last program, so that a test of the barrier knows whether it ran; 0 if not
// spread.
thread_local int spread_blocks = 0;

// The kernel that was last launched, or failed to be. Runs launch from a thread of their own.
std::atomic<const char*> last_kernel = "";

// Python knows by these first words that nothing has run, and that it may try another kernel.
void check(cudaError_t error, const std::string& action) {
  if (error == cudaSuccess) return;
  static_cast<void>(cudaGetLastError());  // so that the next call does not report it again
  throw std::runtime_error("meetcuda: CUDA could not " + action + ": " + cudaGetErrorString(error));
}

// The names of the CPU's instruction sets leave the choice open, so that one call serves both
// devices.
bool asks_for_strided(const std::string& instruction_set) {
  constexpr std::array kOpen{"", "avx512", "avx2", "portable"};
  if (std::find(kOpen.begin(), kOpen.end(), instruction_set) != kOpen.end()) return false;
  if (instruction_set == "strided") return true;
  throw std::invalid_argument("meetcuda: instruction_set is '" + instruction_set +
                              "'; on a GPU it must be '' for the quickest kernel, or 'strided'");
}

// CUDA 12.0 to 12.4 launch a kernel only by its untyped address.
template <class Argument>
const void* address_of(const Launch<Argument>& launch) {
  return reinterpret_cast<const void*>(launch.kernel);
}

template <class Argument>
void start(const Launch<Argument>& launch, int blocks, Argument argument, cudaStream_t stream) {
  last_kernel = launch.name;
  void* arguments[] = {&argument};
  const cudaError_t error = cudaLaunchKernel(address_of(launch), dim3(blocks), dim3(launch.threads),
                                             arguments, launch.shared_bytes, stream);
  if (error != cudaSuccess) check(error, std::string("launch the kernel '") + launch.name + "'");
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

int attribute(cudaDeviceAttr name, int device) {
  int value = 0;
  check(cudaDeviceGetAttribute(&value, name, device), "describe the card");
  return value;
}

// A kernel must ask for more shared memory than every card has. It asks for all that this card
// allows, so that threads with other shapes cannot undo one another's request.
void allow_shared_memory(const Launch<Batch>& launch, int limit) {
  if (launch.shared_bytes <= kSharedOnEveryCard) return;
  last_kernel = launch.name;
  check(
      cudaFuncSetAttribute(address_of(launch), cudaFuncAttributeMaxDynamicSharedMemorySize, limit),
      "give the kernel its shared memory");
}

// How many blocks of this kernel the card holds at once.
int capacity(const Launch<Batch>& launch, int device) {
  last_kernel = launch.name;
  int blocks_each = 0;
  check(cudaOccupancyMaxActiveBlocksPerMultiprocessor(&blocks_each, launch.kernel, launch.threads,
                                                      launch.shared_bytes),
        "load the kernel (is this card in TORCH_CUDA_ARCH_LIST?)");
  return std::max(1, attribute(cudaDevAttrMultiProcessorCount, device) * blocks_each);
}

// Gives each large network many blocks, if the card holds them all at once. Returns whether it did.
bool launch_spread(Batch batch, int device, cudaStream_t stream) {
  const Shape& s = batch.shape;
  if (s.width < kLeastSpreadWidth || !attribute(cudaDevAttrCooperativeLaunch, device)) return false;
  const Launch<Batch> launch = spread_launch(s);
  const int blocks = std::min(capacity(launch, device) / batch.size, s.width / kNeuronsPerWarp);
  if (blocks < 2) return false;
  const size_t scratch_bytes = sizeof(float) * batch.size * kScratchRows * s.width;
  check(cudaMemsetAsync(batch.tensors.scratch, 0, scratch_bytes, stream), "clear its workspace");
  void* arguments[] = {&batch};
  const cudaError_t error =
      cudaLaunchCooperativeKernel(address_of(launch), dim3(batch.size * blocks), dim3(kThreads),
                                  arguments, launch.shared_bytes, stream);
  // A card that is shared or partitioned may refuse. A lasting error shows again at the next
  // launch.
  if (error != cudaSuccess) static_cast<void>(cudaGetLastError());
  spread_blocks = error == cudaSuccess ? batch.size * blocks : 0;
  return error == cudaSuccess;
}

template <Op op>
void run_on_cuda(StableIValue* stack, uint64_t, uint64_t) {
  const Call call(stack, op);
  const bool strided = asks_for_strided(call.instruction_set);
  Batch batch = call.batch;
  if (batch.size == 0) return;
  const int device = call.tensors.front()->get_device_index();
  const torch::stable::accelerator::DeviceGuard guard(device);
  const cudaStream_t stream = current_stream(device);
  const int shared_limit = attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin, device);
  const Launch<Batch> launch = strided ? strided_launch(batch.shape, op == Op::kStep)
                                       : choose_launch(batch.shape, op == Op::kStep, shared_limit);
  allow_shared_memory(launch, shared_limit);

  // The step op must not wait for the device, or it could not be captured in a graph. Its row
  // needs no check: see single_step.
  if constexpr (op == Op::kRunProgram) {
    if (!call.checked) {
      const Tensors& t = batch.tensors;
      const auto program = to_host(t.program, int64_t{batch.size} * batch.shape.rows, stream);
      check_program(batch, op, program.data(), to_host(t.counters, batch.size, stream).data());
    }
    spread_blocks = 0;
    if (!strided && launch_spread(batch, device, stream)) return;
    // Blocks that do not fit on the card at once run in turn, and a display watchdog times them
    // all.
    const int at_once = capacity(launch, device);
    batch.budget = std::max<int64_t>(1, batch.budget / ((batch.size + at_once - 1) / at_once));
  }
  start(launch, batch.size, batch, stream);
}

void run_readouts(StableIValue* stack, uint64_t, uint64_t) {
  const ReadoutsCall call(stack);
  const bool strided = asks_for_strided(call.instruction_set);
  const Readouts& r = call.readouts;
  if (r.count == 0) return;
  const int device = call.tensors.front()->get_device_index();
  const torch::stable::accelerator::DeviceGuard guard(device);
  start(strided ? strided_readouts_launch() : choose_readouts_launch(r),
        (r.count + kWarps - 1) / kWarps, r, current_stream(device));
}

}  // namespace

extern "C" __attribute__((visibility("default"))) int meetcuda_spread_blocks() {
  return spread_blocks;
}

extern "C" __attribute__((visibility("default"))) const char* meetcuda_last_kernel() {
  return last_kernel;
}

// The tests run this file on the host, where it must register for CPU tensors under another name.
#ifndef MEETCUDA_HOST_SHIM
STABLE_TORCH_LIBRARY_IMPL(meetcuda, CUDA, library) {
  library.impl("run_program", &run_on_cuda<Op::kRunProgram>);
  library.impl("step", &run_on_cuda<Op::kStep>);
  library.impl("run_readouts", &run_readouts);
}

// Python asks these before the first launch: the linked runtime's CUDA version and the driver's.
extern "C" __attribute__((visibility("default"))) void meetcuda_versions(int* runtime,
                                                                         int* driver) {
  *runtime = CUDART_VERSION;
  if (cudaDriverGetVersion(driver) != cudaSuccess) *driver = 0;
}
#endif

}  // namespace meetcuda::cuda
