// Just enough of CUDA for csrc/cuda to compile and run on the host. scheduler.cpp runs the threads.
#pragma once

#include <algorithm>
#include <bit>
#include <cstring>
#include <map>
#include <string_view>

#include "scheduler.h"

#define __global__
#define __device__
#define __shared__
#define __forceinline__ inline
#define __launch_bounds__(...)

struct dim3 {
  explicit dim3(unsigned count = 0) : x(count) {}
  unsigned x;
};
#define threadIdx dim3(shim::current_thread)
#define blockIdx dim3(shim::current_block)
inline dim3 gridDim;

struct alignas(8) uint2 {
  unsigned x, y;
};

extern "C" __attribute__((visibility("default"))) const char* meetcuda_last_kernel();

namespace shim {

// What a test sets, and what it reads back. shim_library.py mirrors it.
struct Controls {
  int order;            // see Grid
  int removed_barrier;  // the line of a barrier, or of a wait for other blocks, to leave out
  const char* removed_file;
  const char* failing_kernel;  // by name
  int fail_launches, refuse_cooperative;
  int processors;    // each holds one block
  int shared_limit;  // the bytes that a block may ask for
  int launches, cooperative_launches, synchronizations, guards;
};
inline Controls controls;
inline const char* last_fault;
inline std::map<const void*, size_t> shared_allowed;  // for the kernels that have asked
extern unsigned char* const shared_memory;
// A kernel comes without its type, so the op that is running says how to call it.
inline void (*call_kernel)(const void* kernel, const void* argument);

inline bool is_removed(std::string_view file, int line) {
  return line == controls.removed_barrier && file.ends_with(controls.removed_file);
}

}  // namespace shim

#define __syncthreads() (shim::is_removed(__FILE__, __LINE__) ? void() : shim::barrier(__LINE__))
// Warps may come to this one from different places.
#define __barrier_sync(id) \
  (shim::is_removed(__FILE__, __LINE__) ? void() : shim::barrier(shim::kAnyPlace))
// It is the body of a loop that waits, so removing it means leaving that loop.
#define __nanosleep(time)                   \
  if (shim::is_removed(__FILE__, __LINE__)) \
    break;                                  \
  else                                      \
    shim::sleep()

// Host threads see all writes at once, so a missing fence is one fault that the shim cannot show.
inline void __threadfence() {}

inline unsigned __ballot_sync(unsigned mask, int predicate) {
  const uint32_t* lanes = shim::exchange(mask, predicate != 0);
  unsigned ballot = 0;
  for (int lane = 0; lane < 32; ++lane) ballot |= lanes[lane] << lane;
  return ballot;
}

template <class T>
T __shfl_sync(unsigned mask, T value, int lane) {
  uint32_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  std::memcpy(&value, shim::exchange(mask, bits) + lane, sizeof bits);
  return value;
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int distance) {
  return __shfl_sync(mask, value, (threadIdx.x % 32) ^ distance);
}

inline unsigned __byte_perm(unsigned low, unsigned high, unsigned selectors) {
  const uint64_t bytes = uint64_t{high} << 32 | low;
  unsigned chosen = 0;
  for (int n = 0; n < 4; ++n) chosen |= (bytes >> 8 * (selectors >> 4 * n & 7) & 0xff) << 8 * n;
  return chosen;
}

inline int __clz(int bits) { return std::countl_zero(static_cast<unsigned>(bits)); }

template <class T>
T __ldg(const T* from) {
  return *from;
}

inline int __popc(unsigned bits) { return __builtin_popcount(bits); }

// Only the integer form exists here, so a float atomic would not compile.
inline unsigned atomicAdd(unsigned* to, unsigned amount) { return (*to += amount) - amount; }

enum cudaError_t { cudaSuccess, cudaErrorLaunchFailure };
enum { cudaMemcpyDeviceToHost };
enum cudaDeviceAttr {
  cudaDevAttrMultiProcessorCount,
  cudaDevAttrCooperativeLaunch,
  cudaDevAttrMaxSharedMemoryPerBlockOptin
};
enum cudaFuncAttribute { cudaFuncAttributeMaxDynamicSharedMemorySize };
using cudaStream_t = struct Stream*;

inline const char* cudaGetErrorString(cudaError_t) { return shim::last_fault; }

inline cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, int, cudaStream_t) {
  if (bytes > 0) std::memcpy(to, from, bytes);
  return cudaSuccess;
}

inline cudaError_t cudaGetLastError() { return cudaSuccess; }

inline cudaError_t cudaMemsetAsync(void* to, int value, size_t bytes, cudaStream_t) {
  std::memset(to, value, bytes);
  return cudaSuccess;
}

inline cudaError_t cudaStreamSynchronize(cudaStream_t) {
  ++shim::controls.synchronizations;
  return cudaSuccess;
}

inline cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr name, int) {
  *value = name == cudaDevAttrMultiProcessorCount ? shim::controls.processors : 1;
  if (name == cudaDevAttrMaxSharedMemoryPerBlockOptin) *value = shim::controls.shared_limit;
  return cudaSuccess;
}

inline cudaError_t cudaFuncSetAttribute(const void* kernel, cudaFuncAttribute, int bytes) {
  shim::shared_allowed[kernel] = bytes;
  return cudaSuccess;
}

template <class Kernel>
cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, Kernel, int, size_t) {
  *blocks = 1;
  return cudaSuccess;
}

inline cudaError_t cudaLaunchKernel(const void* kernel, dim3 grid, dim3 block, void** arguments,
                                    size_t shared_bytes, cudaStream_t, bool cooperative = false) {
  using namespace shim;
  ++controls.launches;
  gridDim = grid;
  if (controls.fail_launches ||
      (controls.failing_kernel &&
       std::string_view(controls.failing_kernel) == meetcuda_last_kernel())) {
    last_fault = "the test asked for a failure";
  } else if (shared_bytes > std::max(kSharedUnasked, shared_allowed[kernel])) {
    last_fault = "more shared memory than the kernel asked for";
  } else if (cooperative &&
             (controls.refuse_cooperative || static_cast<int>(grid.x) > controls.processors)) {
    last_fault = "too many blocks in a cooperative launch";
  } else {
    last_fault =
        run_grid({grid.x, block.x, shared_memory, shared_bytes, cooperative, controls.order},
                 [&] { call_kernel(kernel, arguments[0]); });
  }
  return last_fault ? cudaErrorLaunchFailure : cudaSuccess;
}

inline cudaError_t cudaLaunchCooperativeKernel(const void* kernel, dim3 grid, dim3 block,
                                               void** arguments, size_t shared_bytes,
                                               cudaStream_t stream) {
  ++shim::controls.cooperative_launches;
  return cudaLaunchKernel(kernel, grid, block, arguments, shared_bytes, stream, true);
}
