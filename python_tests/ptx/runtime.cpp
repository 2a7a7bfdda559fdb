// A stand-in for the CUDA runtime, preloaded under a CUDA build of torch. It has two small cards.
//
// All work is done at once, in the calling thread. A device address has a high bit set, so the
// host faults if it follows one. Kernels come from the library that MEETCUDA_PTX_KERNELS names.
#include <cuda_runtime_api.h>
#include <dlfcn.h>

#include <cctype>
#include <cstdlib>
#include <map>
#include <mutex>
#include <sstream>
#include <string>
#include <vector>

#include "../shim/scheduler.h"

extern "C" {
#include "instructions.h"
}

namespace {

constexpr int kDevices = 2, kProcessors = 3, kBlocksPerProcessor = 2;
constexpr uint64_t kDeviceBit = uint64_t{1} << 56;
constexpr size_t kMemory = size_t{4} << 30;

struct Allocation {
  uint64_t begin, end;
  int device;
};
struct Stream {
  int device;
};
using Graph = std::vector<std::function<cudaError_t()>>;

// Libraries register their kernels before this one's globals are made, and free memory after.
struct World {
  std::recursive_mutex mutex;
  std::map<const void*, std::string> kernel_names;
  std::map<std::pair<int, const void*>, size_t> shared_allowed;  // by device and kernel
  std::map<uint64_t, Allocation> allocations;                    // by their ends
};
World& world() {
  static World* const only = new World;
  return *only;
}

thread_local int current_device = 0;
thread_local std::string last_message = "no error";
thread_local cudaError_t last_error = cudaSuccess;
Graph* captured = nullptr;
cudaStream_t captured_stream = nullptr;

// The launch that is running.
struct {
  int device;
  shim::Grid grid;
  std::string parameter;
  Allocation recent[16];  // the map is too slow to ask at every load
} running;
alignas(16) unsigned char shared_memory[shim::kSharedBytes];

void* on_host(const void* pointer) {
  return reinterpret_cast<void*>(reinterpret_cast<uint64_t>(pointer) & ~kDeviceBit);
}

int setting(const char* name, int otherwise) {
  const char* value = std::getenv(name);
  return value ? std::atoi(value) : otherwise;
}

template <class T, class Value>
cudaError_t answer(T* place, Value value) {
  if (place) *place = static_cast<T>(value);
  return cudaSuccess;
}

cudaError_t refuse(const std::string& message) {
  last_message = message;
  return last_error = cudaErrorLaunchFailure;
}

cudaError_t unless_capturing(const char* action) {
  return captured ? refuse(std::string(action) + " during graph capture") : cudaSuccess;
}

// MEETCUDA_PTX_FAIL lists kernels, such as "pipelined,step". In a symbol, a function's name
// follows its length.
bool is_to_fail(const std::string& symbol) {
  const char* listed = std::getenv("MEETCUDA_PTX_FAIL");
  std::istringstream names(listed ? listed : "");
  for (std::string name; std::getline(names, name, ',');) {
    const size_t at = symbol.find(name + "_");
    if (at != std::string::npos && at > 0 && std::isdigit(symbol[at - 1])) return true;
  }
  return false;
}

cudaError_t launch(const void* function, dim3 grid, dim3 block, void** arguments, size_t shared,
                   cudaStream_t stream, bool cooperative) {
  const std::lock_guard lock(world().mutex);
  const std::string& name = world().kernel_names[function];
  void* library = dlopen(std::getenv("MEETCUDA_PTX_KERNELS"), RTLD_NOW);
  const auto kernel = reinterpret_cast<void (*)()>(dlsym(library, name.c_str()));
  if (!kernel) return refuse("there is no PTX for " + name.substr(0, 200));
  if (is_to_fail(name)) return refuse("the test asked for a failure");
  if (shared > std::max(shim::kSharedUnasked, world().shared_allowed[{current_device, function}])) {
    return refuse("more shared memory than the kernel asked for");
  }
  if (stream && reinterpret_cast<Stream*>(stream)->device != current_device) {
    return refuse("the stream belongs to another device");
  }
  if (cooperative && static_cast<int>(grid.x) > setting("MEETCUDA_PTX_COOPERATIVE_BLOCKS",
                                                        kProcessors * kBlocksPerProcessor)) {
    return refuse("too many blocks in a cooperative launch");
  }
  const size_t parameter_bytes = setting(("BYTES_OF" + name).c_str(), 0);
  const auto run = [=, device = current_device,
                    parameter = std::string(static_cast<char*>(arguments[0]), parameter_bytes)] {
    const std::lock_guard replay_lock(world().mutex);
    const int order = setting("MEETCUDA_PTX_ORDER", 2);
    running = {device, {grid.x, block.x, shared_memory, shared, cooperative, order}, parameter, {}};
    const char* fault = shim::run_grid(running.grid, kernel);
    return fault ? refuse(fault) : cudaSuccess;
  };
  if (!captured) return run();
  if (stream != captured_stream) return refuse("a launch on another stream during graph capture");
  captured->push_back(run);
  return cudaSuccess;
}

void check_alignment(uint64_t address, unsigned size) {
  if (address % size != 0) shim::fail("a misaligned address");
}

}  // namespace

extern "C" {

// For kernels.

void* ptx_global(uint64_t address, unsigned size) {
  check_alignment(address, size);
  Allocation& known = running.recent[address / 4096 % std::size(running.recent)];
  if (address < known.begin || address + size > known.end) {
    const auto found = world().allocations.lower_bound(address + size);
    if (found == world().allocations.end() || address < found->second.begin) {
      shim::fail("an address out of bounds");
    }
    if (found->second.device != running.device) shim::fail("an address on another device");
    known = found->second;
  }
  return on_host(reinterpret_cast<void*>(address));
}

void* ptx_shared(uint64_t address, unsigned size) {
  const uint32_t offset = address;
  check_alignment(offset, size);
  if (uint64_t{offset} + size > running.grid.shared_bytes)
    shim::fail("shared memory out of bounds");
  return shared_memory + offset;
}

void* ptx_generic(uint64_t address, unsigned size) {
  return address >> 32 == PTX_SHARED_WINDOW >> 32 ? ptx_shared(address, size)
                                                  : ptx_global(address, size);
}

void* ptx_param(uint64_t address, unsigned size) {
  if (address + size > running.parameter.size()) shim::fail("a parameter out of bounds");
  return running.parameter.data() + address;
}

uint64_t ptx_thread() { return shim::current_thread; }
uint64_t ptx_block() { return shim::current_block; }
uint64_t ptx_blocks() { return running.grid.blocks; }
void ptx_barrier(int place) { shim::barrier(place); }
void ptx_sleep() { shim::sleep(); }
const uint32_t* ptx_exchange(uint32_t mask, uint32_t value) { return shim::exchange(mask, value); }

// What nvcc's generated host code calls.

void** __cudaRegisterFatBinary(void*) {
  static void* handle;
  return &handle;
}
void __cudaRegisterFatBinaryEnd(void**) {}
void __cudaUnregisterFatBinary(void**) {}
void __cudaRegisterVar() {}
void __cudaRegisterFunction(void**, const char* function, char*, const char* name) {
  world().kernel_names[function] = name;
}
unsigned __cudaPushCallConfiguration() { return 0; }
int __cudaPopCallConfiguration() { return 0; }
int __cudaGetKernel(const void** kernel, const void* function) { return answer(kernel, function); }
int __cudaLaunchKernel(const void* function) {
  return refuse("torch's own kernels cannot run: " + world().kernel_names[function].substr(0, 200));
}

// Launches and errors.

cudaError_t cudaLaunchKernel(const void* function, dim3 grid, dim3 block, void** arguments,
                             size_t shared, cudaStream_t stream) {
  return launch(function, grid, block, arguments, shared, stream, false);
}
cudaError_t cudaLaunchCooperativeKernel(const void* function, dim3 grid, dim3 block,
                                        void** arguments, size_t shared, cudaStream_t stream) {
  return launch(function, grid, block, arguments, shared, stream, true);
}
cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessorWithFlags(int* blocks, const void*, int,
                                                                   size_t, unsigned) {
  return answer(blocks, kBlocksPerProcessor);
}
cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, const void*, int, size_t) {
  return answer(blocks, kBlocksPerProcessor);
}
cudaError_t cudaFuncSetAttribute(const void* function, cudaFuncAttribute, int bytes) {
  const std::lock_guard lock(world().mutex);
  return answer(&world().shared_allowed[{current_device, function}], bytes);
}
cudaError_t cudaPeekAtLastError() { return last_error; }
cudaError_t cudaGetLastError() {
  const cudaError_t error = last_error;
  last_error = cudaSuccess;
  return error;
}
const char* cudaGetErrorString(cudaError_t) { return last_message.c_str(); }

// Devices. Torch also asks the driver, whose name this library bears.

cudaError_t cudaGetDeviceCount(int* count) { return answer(count, kDevices); }
cudaError_t cudaGetDevice(int* device) { return answer(device, current_device); }
cudaError_t cudaSetDevice(int device) { return answer(&current_device, device); }
cudaError_t cudaDriverGetVersion(int* version) {
  return answer(version, setting("MEETCUDA_PTX_DRIVER", CUDART_VERSION));
}
int cuDriverGetVersion(int* version) { return cudaDriverGetVersion(version); }
int cuDevicePrimaryCtxGetState(int, unsigned* flags, int* active) {
  *flags = 0;
  return answer(active, 1);
}
cudaError_t cudaGetDriverEntryPointByVersion(const char* name, void** function, unsigned,
                                             unsigned long long,
                                             cudaDriverEntryPointQueryResult* status) {
  int (*unsupported)() = [] { return static_cast<int>(cudaErrorNotSupported); };
  *function = std::string(name) == "cuDevicePrimaryCtxGetState"
                  ? reinterpret_cast<void*>(cuDevicePrimaryCtxGetState)
                  : reinterpret_cast<void*>(unsupported);
  return answer(status, cudaDriverEntryPointSuccess);
}
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr name, int) {
  if (name == cudaDevAttrMaxSharedMemoryPerBlockOptin) return answer(value, shim::kSharedBytes);
  return answer(value, name == cudaDevAttrMultiProcessorCount
                           ? kProcessors
                           : name == cudaDevAttrCooperativeLaunch);
}
cudaError_t cudaGetDeviceProperties(cudaDeviceProp* card, int) {
  *card = {};
  strcpy(card->name, "stand-in");
  card->major = 7;
  card->minor = 5;
  card->multiProcessorCount = kProcessors;
  card->totalGlobalMem = kMemory;
  card->warpSize = 32;
  card->maxThreadsPerBlock = card->maxThreadsPerMultiProcessor = 1024;
  for (int& size : card->maxGridSize) size = 65535;
  return cudaSuccess;
}

// Memory.

cudaError_t cudaMemGetInfo(size_t* free, size_t* total) { return answer(free, *total = kMemory); }
cudaError_t cudaMalloc(void** pointer, size_t bytes) {
  const std::lock_guard lock(world().mutex);
  if (setting("MEETCUDA_PTX_FULL", 0)) {
    last_message = "out of memory";
    return last_error = cudaErrorMemoryAllocation;
  }
  void* memory = std::aligned_alloc(256, bytes / 256 * 256 + 512);  // with a gap after it
  memset(memory, 0xff, bytes);
  const uint64_t address = reinterpret_cast<uint64_t>(memory) | kDeviceBit;
  world().allocations[address + bytes] = {address, address + bytes, current_device};
  return answer(pointer, reinterpret_cast<void*>(address));
}
cudaError_t cudaFree(void* pointer) {
  const std::lock_guard lock(world().mutex);
  auto& allocations = world().allocations;
  if (pointer) allocations.erase(allocations.lower_bound(reinterpret_cast<uint64_t>(pointer)));
  std::free(on_host(pointer));
  return cudaSuccess;
}
cudaError_t cudaHostAlloc(void** pointer, size_t bytes, unsigned) {
  return answer(pointer, std::malloc(bytes));
}
cudaError_t cudaFreeHost(void* pointer) {
  std::free(pointer);
  return cudaSuccess;
}
cudaError_t cudaPointerGetAttributes(cudaPointerAttributes* about, const void* pointer) {
  *about = {};
  return answer(&about->type,
                on_host(pointer) == pointer ? cudaMemoryTypeUnregistered : cudaMemoryTypeDevice);
}
cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, cudaMemcpyKind,
                            cudaStream_t) {
  memmove(on_host(to), on_host(from), bytes);
  return unless_capturing("a copy");
}
cudaError_t cudaMemsetAsync(void* to, int value, size_t bytes, cudaStream_t) {
  memset(on_host(to), value, bytes);
  return unless_capturing("a memset");
}

// Streams and graphs.

cudaError_t cudaStreamSynchronize(cudaStream_t) { return unless_capturing("a wait"); }
cudaError_t cudaDeviceSynchronize() { return unless_capturing("a wait"); }
cudaError_t cudaDeviceGetStreamPriorityRange(int* least, int* greatest) {
  *least = 0;
  return answer(greatest, -1);
}
cudaError_t cudaStreamCreateWithPriority(cudaStream_t* stream, unsigned, int) {
  return answer(stream, reinterpret_cast<cudaStream_t>(new Stream{current_device}));
}
cudaError_t cudaThreadExchangeStreamCaptureMode(cudaStreamCaptureMode*) { return cudaSuccess; }
cudaError_t cudaStreamIsCapturing(cudaStream_t stream, cudaStreamCaptureStatus* status) {
  return answer(status, captured && stream == captured_stream ? cudaStreamCaptureStatusActive
                                                              : cudaStreamCaptureStatusNone);
}
cudaError_t cudaStreamGetCaptureInfo(cudaStream_t stream, cudaStreamCaptureStatus* status,
                                     unsigned long long* id, cudaGraph_t* graph,
                                     const cudaGraphNode_t**, const cudaGraphEdgeData**,
                                     size_t* dependencies) {
  answer(id, reinterpret_cast<uint64_t>(captured));
  answer(graph, reinterpret_cast<cudaGraph_t>(captured));
  answer(dependencies, 0);
  return cudaStreamIsCapturing(stream, status);
}
cudaError_t cudaStreamBeginCapture(cudaStream_t stream, cudaStreamCaptureMode) {
  captured_stream = stream;
  return answer(&captured, new Graph);
}
cudaError_t cudaStreamEndCapture(cudaStream_t, cudaGraph_t* graph) {
  *graph = reinterpret_cast<cudaGraph_t>(captured);
  return answer(&captured, nullptr);
}
cudaError_t cudaGraphGetNodes(cudaGraph_t graph, cudaGraphNode_t*, size_t* count) {
  return answer(count, reinterpret_cast<Graph*>(graph)->size());
}
cudaError_t cudaGraphInstantiateWithFlags(cudaGraphExec_t* executable, cudaGraph_t graph,
                                          unsigned long long) {
  return answer(executable, reinterpret_cast<cudaGraphExec_t>(graph));
}
cudaError_t cudaGraphLaunch(cudaGraphExec_t executable, cudaStream_t) {
  for (const auto& node : *reinterpret_cast<Graph*>(executable)) {
    if (const cudaError_t error = node()) return error;
  }
  return cudaSuccess;
}
cudaError_t cudaGraphDestroy(cudaGraph_t) { return cudaSuccess; }
cudaError_t cudaGraphExecDestroy(cudaGraphExec_t) { return cudaSuccess; }

}  // extern "C"
