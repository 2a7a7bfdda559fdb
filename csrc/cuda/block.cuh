// How a thread block divides one network among its threads.
//
// A thread owns four adjacent neurons (a quad) and their traces. Warp c owns channel c, and its
// lanes take that channel's weights in turn. Data that stays with its owner needs no barrier.
#pragma once

#include "../arithmetic.h"

#define MEET_DEVICE __device__ __forceinline__

namespace meetcuda::cuda {

constexpr int kWarpSize = 32;
constexpr unsigned kWholeWarp = 0xffffffffu;
constexpr int kWarps = kMaxChannels;
constexpr int kThreads = kWarpSize * kWarps;
constexpr int kQuad = 4;
constexpr int kNeuronsPerSweep = kThreads * kQuad;
static_assert(kDotLanes == kWarpSize);
static_assert(kNeuronPadding % (kWarpSize * kQuad) == 0, "ballots need whole warps");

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

MEET_DEVICE int thread() { return static_cast<int>(threadIdx.x); }
MEET_DEVICE int lane() { return thread() % kWarpSize; }
MEET_DEVICE int warp() { return thread() / kWarpSize; }
MEET_DEVICE int first_neuron() { return thread() * kQuad; }

// Every lane gets the same sum, added in the order that the CPU uses.
MEET_DEVICE float warp_dot(const float* x, const float* y, int length) {
  float sum = 0.0f;
  for (int i = lane(); i < length; i += kWarpSize) sum += x[i] * y[i];
  for (int distance = kWarpSize / 2; distance > 0; distance /= 2) {
    sum += __shfl_xor_sync(kWholeWarp, sum, distance);
  }
  return sum;
}

MEET_DEVICE void warp_copy(float* to, const float* from, int length) {
  for (int i = lane(); i < length; i += kWarpSize) to[i] = from[i];
}

// The start of shared memory in every kernel.
struct alignas(16) Mailbox {
  float when[kMaxChannels];
  unsigned spikes_so_far;  // it only grows, so no barrier is spent on clearing it
};

// What threads exchange each step. A resident network keeps all of it in shared memory; any
// other keeps it where the tensors are.
struct Workspace {
  Mailbox* mailbox;
  int32_t* spikes;
  float* traces;
  float* when_weights;
  float *product, *downdate, *growth;
};

inline int64_t shared_bytes(const Shape& s, bool resident) {
  const int64_t words = s.width + int64_t{kTraceRows + s.channels + 3 * s.force} * s.pool_width;
  return sizeof(Mailbox) + (resident ? words * sizeof(float) : 0);
}

template <bool kResident>
MEET_DEVICE Workspace lay_out(void* shared, const Tensors& t, const Shape& s) {
  Workspace w;
  w.mailbox = static_cast<Mailbox*>(shared);
  if constexpr (kResident) {
    w.spikes = reinterpret_cast<int32_t*>(w.mailbox + 1);
    w.traces = reinterpret_cast<float*>(w.spikes + s.width);
    w.when_weights = w.traces + kTraceRows * s.pool_width;
    w.product = w.when_weights + s.channels * s.pool_width;
  } else {
    w.spikes = reinterpret_cast<int32_t*>(t.scratch + kSpikes * s.width);
    w.traces = t.traces;
    w.when_weights = t.readouts;
    w.product = t.scratch + kProduct * s.width;
  }
  w.downdate = w.product + s.pool_width;
  w.growth = w.downdate + s.pool_width;
  return w;
}

}  // namespace meetcuda::cuda
