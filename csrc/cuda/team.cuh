// The threads that share a strided or a spread network, and the barrier among them.
#pragma once

#include "block.cuh"

#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 700
#define __nanosleep(time)  // older cards just spin
#endif

namespace meetcuda::cuda {

enum Style {
  kStrided,  // one block
  kSpread,   // many blocks of a cooperative launch
};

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

// What threads exchange each step. All but one block's mailbox lies in the scratch tensor.
struct Workspace {
  Mailbox* mailbox;
  int32_t* spikes;
  float *product, *downdate, *growth;
};

template <Style kStyle>
MEET_DEVICE Workspace lay_out(const Tensors& t, const Shape& s) {
  Workspace w{};
  w.mailbox = kStyle == kSpread ? reinterpret_cast<Mailbox*>(t.scratch + kBankSums * s.width)
                                : &shared<Mailbox>();
  w.spikes = reinterpret_cast<int32_t*>(t.scratch + kSpikes * s.width);
  w.product = t.scratch + kProduct * s.width;
  w.downdate = w.product + s.pool_width;
  w.growth = w.downdate + s.pool_width;
  return w;
}

}  // namespace meetcuda::cuda
