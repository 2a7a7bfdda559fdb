// A vector with an entry for each neuron of the pool, dealt round the lanes of one warp.
#pragma once

#include "block.cuh"

namespace meetcuda::cuda {

// Registers cannot be indexed at run time, so a pool is treated as one of these widths.
constexpr int kSmallPool = 320, kMediumPool = 512, kLargePool = 1024;
// In place of such a width: the vector stays in its tensor, and may be of any length.
constexpr int kInPlace = 0;

static MEET_INLINE int padded_pool(int width) {
  return width <= kSmallPool ? kSmallPool : (width <= kMediumPool ? kMediumPool : kLargePool);
}

// What a readout's weights move along: the activity itself, or FORCE's P r over its denominator.
struct Direction {
  const float* values;
  float scale = 1.0f;
};

// A lane's entry n is the vector's entry 32 n + lane. Entries past the pool's width are zero, and
// adding their products changes no bit of a sum.
template <int kCapacity>
class PoolVector {
 public:
  MEET_DEVICE float& operator[](int n) { return entries_[n]; }
  MEET_DEVICE float operator[](int n) const { return entries_[n]; }

  MEET_DEVICE void load(const float* from, int width) {
    for_entries(kCapacity, [&](int n) {
      entries_[n] = n * kWarpSize + lane() < width ? from[n * kWarpSize + lane()] : 0.0f;
    });
  }

  MEET_DEVICE void store(float* to, int width) const {
    for_entries(kCapacity, [&](int n) {
      if (n * kWarpSize + lane() < width) to[n * kWarpSize + lane()] = entries_[n];
    });
  }

  // Calls body(n) for each entry, up to the pool's padded width.
  template <class Body>
  MEET_DEVICE static void for_entries(int width, Body body) {
    for_range<0, kSmallPool>(body);
    if (width <= kSmallPool) return;
    for_range<kSmallPool, kMediumPool>(body);
    if (width > kMediumPool) for_range<kMediumPool, kLargePool>(body);
  }

 private:
  template <int kBegin, int kEnd, class Body>
  MEET_DEVICE static void for_range(Body body) {
    if constexpr (kEnd <= kCapacity) {
#pragma unroll
      for (int n = kBegin / kWarpSize; n < kEnd / kWarpSize; ++n) body(n);
    }
  }

  float entries_[kCapacity / kWarpSize] = {};
};

template <>
class PoolVector<kInPlace> {
 public:
  MEET_DEVICE float& operator[](int n) const { return home_[n * kWarpSize + lane()]; }
  MEET_DEVICE void load(float* from, int) { home_ = from; }
  MEET_DEVICE void store(float*, int) const {}

  template <class Body>
  MEET_DEVICE static void for_entries(int width, Body body) {
#pragma unroll 10
    for (int n = 0; n < width / kWarpSize; ++n) body(n);
  }

 private:
  float* home_ = nullptr;
};

}  // namespace meetcuda::cuda
