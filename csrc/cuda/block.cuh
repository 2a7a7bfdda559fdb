// What all kernels share: quads of neurons, sums across a warp, and shared memory.
#pragma once

#include <type_traits>

#include "../arithmetic.h"

#define MEET_DEVICE __device__ __forceinline__

namespace meetcuda::cuda {

constexpr int kWarpSize = 32;
constexpr unsigned kWholeWarp = 0xffffffffu;
constexpr int kWarps = kMaxChannels;
constexpr int kThreads = kWarpSize * kWarps;
constexpr int kQuad = 4;
constexpr int kNeuronsPerWarp = kWarpSize * kQuad;
constexpr int kNeuronsPerSweep = kThreads * kQuad;
static_assert(kDotLanes == kWarpSize);
static_assert(kNeuronPadding % kNeuronsPerWarp == 0, "ballots need whole warps");

// A kernel, and what each of its blocks needs. Its function's name begins with `name`.
template <class Argument>
struct Launch {
  const char* name;
  void (*kernel)(Argument);
  int threads;
  size_t shared_bytes;
};

// Aligned, so that it moves in one instruction and a warp's access is one coalesced run.
template <class T>
struct alignas(kQuad * sizeof(T)) Quad {
  T at[kQuad];
};

template <class T>
MEET_DEVICE Quad<T>& quad(T* first) {
  return *reinterpret_cast<Quad<T>*>(first);
}

template <class T>
MEET_DEVICE const Quad<T>& quad(const T* first) {
  return *reinterpret_cast<const Quad<T>*>(first);
}

using Floats = Quad<float>;

MEET_DEVICE void add(Floats& sum, Floats term) {
  for (int j = 0; j < kQuad; ++j) sum.at[j] += term.at[j];
}

MEET_DEVICE void add_scaled(Floats& sum, float scale, Floats term) {
  for (int j = 0; j < kQuad; ++j) sum.at[j] += scale * term.at[j];
}

extern __shared__ Floats shared_memory[];

template <class T>
MEET_DEVICE T& shared() {
  return *reinterpret_cast<T*>(shared_memory);
}

template <class T>
MEET_DEVICE T least(T a, T b) {
  return a < b ? a : b;
}

// Makes the compiler keep a value in registers, where it would work it out again at each use.
template <class T>
MEET_DEVICE T kept(T value) {
#ifdef __CUDA_ARCH__
  if constexpr (sizeof(T) == 8) {
    asm("" : "+l"(value));
  } else if constexpr (std::is_same_v<T, float>) {
    asm("" : "+f"(value));
  } else {
    asm("" : "+r"(value));
  }
#endif
  return value;
}

MEET_DEVICE int lane() { return static_cast<int>(threadIdx.x % kWarpSize); }

// For a value on which all lanes agree. After a shuffle the compiler knows that they do, and knows
// nothing else of it. So it keeps no register for what it once worked out from that value.
MEET_DEVICE int afresh(int value) { return __shfl_sync(kWholeWarp, value, 0); }

MEET_DEVICE int warp_in_block() { return afresh(static_cast<int>(threadIdx.x / kWarpSize)); }

// Every lane gets the same sum, added in the order that the CPU uses.
MEET_DEVICE float warp_total(float sum, int distance = kWarpSize / 2) {
#pragma unroll
  for (; distance > 0; distance /= 2) sum += __shfl_xor_sync(kWholeWarp, sum, distance);
  return sum;
}

// The same tree, for a warp that waits on nothing else: twice the shuffles, in two rounds and not
// five.
MEET_DEVICE float warp_total_in_two_rounds(float sum) {
  const auto other = [&](int distance) { return __shfl_xor_sync(kWholeWarp, sum, distance); };
  sum = ((sum + other(16)) + (other(8) + other(24))) +
        ((other(4) + other(20)) + (other(12) + other(28)));
  return (sum + other(2)) + (other(1) + other(3));
}

// Several such sums with few shuffles, for in each round a lane gives half of its sums away. The
// total of sums[n] ends in the lanes whose number, over 32 / kCount, is n.
template <int kCount, int kDistance = kWarpSize / 2>
MEET_DEVICE float warp_totals(const float (&sums)[kCount]) {
  if constexpr (kCount == 1) {
    return warp_total(sums[0], kDistance);
  } else {
    const bool upper = lane() & kDistance;
    float kept[kCount / 2];
#pragma unroll
    for (int n = 0; n < kCount / 2; ++n) {
      const float low = sums[n], high = sums[n + kCount / 2];
      kept[n] = (upper ? high : low) + __shfl_xor_sync(kWholeWarp, upper ? low : high, kDistance);
    }
    return warp_totals<kCount / 2, kDistance / 2>(kept);
  }
}

MEET_DEVICE float warp_dot(const float* x, const float* y, int length) {
  float sum = 0.0f;
  for (int i = lane(); i < length; i += kWarpSize) sum += x[i] * y[i];
  return warp_total(sum);
}

MEET_DEVICE void warp_copy(float* to, const float* from, int length) {
  for (int i = lane(); i < length; i += kWarpSize) to[i] = from[i];
}

}  // namespace meetcuda::cuda
