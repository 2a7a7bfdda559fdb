// How threads divide one network among them.
//
// A thread owns four adjacent neurons (a quad) and their traces. Warp c owns channel c, and its
// lanes take that channel's weights in turn. Data that stays with its owner needs no barrier.
#pragma once

#include "../arithmetic.h"

#define MEET_DEVICE __device__ __forceinline__
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 700
#define __nanosleep(time)  // older cards just spin
#endif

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

enum Style {
  kResident,  // one block, with the state in registers and shared memory
  kStrided,   // one block, with the state where the tensors are
  kSpread,    // many blocks of a cooperative launch, likewise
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

MEET_DEVICE int lane() { return static_cast<int>(threadIdx.x % kWarpSize); }

// Every lane gets the same sum, added in the order that the CPU uses.
MEET_DEVICE float warp_total(float sum) {
  for (int distance = kWarpSize / 2; distance > 0; distance /= 2) {
    sum += __shfl_xor_sync(kWholeWarp, sum, distance);
  }
  return sum;
}

MEET_DEVICE float warp_dot(const float* x, const float* y, int length) {
  float sum = 0.0f;
  for (int i = lane(); i < length; i += kWarpSize) sum += x[i] * y[i];
  return warp_total(sum);
}

MEET_DEVICE void warp_copy(float* to, const float* from, int length) {
  for (int i = lane(); i < length; i += kWarpSize) to[i] = from[i];
}

// In shared memory, or in the scratch tensor for a spread network. The counts only grow, so no
// barrier is spent on clearing them.
struct alignas(16) Mailbox {
  float when[kMaxChannels];
  unsigned spikes_so_far;
  unsigned arrivals;  // of blocks at barriers; the launcher sets it to 0
};

// The threads of one network. Its warps are dealt round its blocks, so that all blocks have work.
template <Style kStyle>
class Team {
 public:
  MEET_DEVICE explicit Team(int networks) : blocks_(kStyle == kSpread ? gridDim.x / networks : 1) {}

  MEET_DEVICE int network() const { return static_cast<int>(blockIdx.x / blocks_); }
  MEET_DEVICE int warps() const { return static_cast<int>(kWarps * blocks_); }
  MEET_DEVICE int warp() const {
    return static_cast<int>(threadIdx.x / kWarpSize * blocks_ + blockIdx.x % blocks_);
  }
  MEET_DEVICE int threads() const { return warps() * kWarpSize; }
  MEET_DEVICE int thread() const {
    return kStyle == kSpread ? warp() * kWarpSize + lane() : static_cast<int>(threadIdx.x);
  }

  // Between two barriers of each block, this makes a barrier of them all. Waiting is safe only
  // because a cooperative launch runs all blocks at once. The fences carry each block's writes.
  MEET_DEVICE void meet(Mailbox* mailbox) {
    if (threadIdx.x != 0) return;
    __threadfence();
    atomicAdd(&mailbox->arrivals, 1u);
    awaited_ += blocks_;
    const volatile unsigned& arrivals = mailbox->arrivals;
    while (static_cast<int>(arrivals - awaited_) < 0) __nanosleep(32);
    __threadfence();
  }

 private:
  const unsigned blocks_;
  unsigned awaited_ = 0;
};

// A macro, so that the race check knows each barrier by the line that asks for it.
#define MEET_BARRIER(team, workspace)   \
  do {                                  \
    __syncthreads();                    \
    if constexpr (kStyle == kSpread) {  \
      (team).meet((workspace).mailbox); \
      __syncthreads();                  \
    }                                   \
  } while (false)

// What threads exchange each step. A resident network keeps all of it in shared memory; any
// other keeps it where the tensors are.
struct Workspace {
  Mailbox* mailbox;
  int32_t* spikes;
  float* traces;
  float* when_weights;  // of a resident network alone
  float *product, *downdate, *growth;
};

inline int64_t shared_bytes(const Shape& s, bool resident) {
  const int64_t words = s.width + int64_t{kTraceRows + s.channels + 3 * s.force} * s.pool_width;
  return sizeof(Mailbox) + (resident ? words * sizeof(float) : 0);
}

template <Style kStyle>
MEET_DEVICE Workspace lay_out(Mailbox* shared, const Tensors& t, const Shape& s) {
  Workspace w{};
  w.mailbox =
      kStyle == kSpread ? reinterpret_cast<Mailbox*>(t.scratch + kBankSums * s.width) : shared;
  if constexpr (kStyle == kResident) {
    w.spikes = reinterpret_cast<int32_t*>(w.mailbox + 1);
    w.traces = reinterpret_cast<float*>(w.spikes + s.width);
    w.when_weights = w.traces + kTraceRows * s.pool_width;
    w.product = w.when_weights + s.channels * s.pool_width;
  } else {
    w.spikes = reinterpret_cast<int32_t*>(t.scratch + kSpikes * s.width);
    w.traces = t.traces;
    w.product = t.scratch + kProduct * s.width;
  }
  w.downdate = w.product + s.pool_width;
  w.growth = w.downdate + s.pool_width;
  return w;
}

}  // namespace meetcuda::cuda
