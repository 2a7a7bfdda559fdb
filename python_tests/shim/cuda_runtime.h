// Just enough of CUDA for csrc/cuda to compile and run on the host. scheduler.cpp runs the threads.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>

#define __global__
#define __device__
#define __shared__
#define __forceinline__ inline
#define __launch_bounds__(...)

struct dim3 {
  explicit dim3(unsigned count = 0) : x(count) {}
  unsigned x;
};
extern dim3 threadIdx, blockIdx;

namespace shim {

// What a test sets, and what it reads back. shim_library.py mirrors it.
struct Controls {
  int order;            // 0 runs threads forwards, 1 backwards, and more seeds a shuffle
  int removed_barrier;  // the line of a barrier to leave out
  const char* removed_file;
  int fail_launches;
  int launches, synchronizations, guards;
};
extern Controls controls;

// Posts a value, waits for the rest of the warp, and returns all 32.
const uint32_t* exchange(unsigned mask, uint32_t value);
int barrier(const char* file, int line, int predicate);
// Returns what went wrong, or nullptr.
const char* run_grid(unsigned blocks, unsigned threads, size_t shared_bytes,
                     const std::function<void()>& body);
extern const char* last_fault;

}  // namespace shim

#define __syncthreads() shim::barrier(__FILE__, __LINE__, 0)
#define __syncthreads_or(predicate) shim::barrier(__FILE__, __LINE__, predicate)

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

inline int __popc(unsigned bits) { return __builtin_popcount(bits); }

// Only the integer form exists here, so a float atomic would not compile.
inline unsigned atomicAdd(unsigned* to, unsigned amount) { return (*to += amount) - amount; }

enum cudaError_t { cudaSuccess, cudaErrorLaunchFailure };
enum { cudaMemcpyDeviceToHost, cudaDevAttrMultiProcessorCount };
using cudaStream_t = struct Stream*;

inline const char* cudaGetErrorString(cudaError_t) { return shim::last_fault; }

inline cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, int, cudaStream_t) {
  if (bytes > 0) std::memcpy(to, from, bytes);
  return cudaSuccess;
}

inline cudaError_t cudaStreamSynchronize(cudaStream_t) {
  ++shim::controls.synchronizations;
  return cudaSuccess;
}

// A card that holds two blocks at once.
inline cudaError_t cudaDeviceGetAttribute(int* processors, int, int) {
  *processors = 2;
  return cudaSuccess;
}

template <class Kernel>
cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, Kernel, int, size_t) {
  *blocks = 1;
  return cudaSuccess;
}

template <class Argument>
cudaError_t cudaLaunchKernel(void (*kernel)(Argument), dim3 grid, dim3 block, void** arguments,
                             size_t shared_bytes, cudaStream_t) {
  const Argument argument = *static_cast<Argument*>(arguments[0]);
  shim::last_fault = shim::run_grid(grid.x, block.x, shared_bytes, [&] { kernel(argument); });
  return shim::last_fault ? cudaErrorLaunchFailure : cudaSuccess;
}
