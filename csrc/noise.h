// Gaussian noise as a pure function of (key, step, neuron), so it needs no state and no order.
#pragma once

#include "arithmetic.h"

namespace meetcuda {

// SplitMix64 of the step count.
static MEET_INLINE uint64_t step_key(int64_t noise_key, int64_t clock) {
  uint64_t x = static_cast<uint64_t>(noise_key) + static_cast<uint64_t>(clock) * 0x9e3779b97f4a7c15;
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
  x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
  return x ^ (x >> 31);
}

// The MurmurHash3 finaliser.
template <class Bits>
static MEET_INLINE Bits scramble(Bits x) {
  x = (x ^ (x >> 16)) * 0x85ebca6bu;
  x = (x ^ (x >> 13)) * 0xc2b2ae35u;
  return x ^ (x >> 16);
}

// Strictly inside (0, 1).
template <class L, class F = typename L::Float>
static MEET_INLINE F uniform(typename L::Bits x) {
  return (L::to_float(x >> 9) + 0.5f) * 0x1p-23f;
}

// For normal x in (0, 1): split into 2^e m with m near 1, then ln m = 2 atanh((m - 1) / (m + 1)).
template <class L, class F = typename L::Float>
static MEET_INLINE F logarithm(F x) {
  constexpr uint32_t kRootHalf = 0x3f3504f3u, kOne = 0x3f800000u;
  const auto bits = bit_cast<typename L::Bits>(x) + (kOne - kRootHalf);
  const F e = L::to_float(bits >> 23) - 127.0f;
  const F m = bit_cast<F>((bits & 0x007fffffu) + kRootHalf);
  const F s = (m - 1.0f) / (m + 1.0f);
  const F s2 = s * s;
  return e * 0.693147181f + s * (2.0f + s2 * (2.0f / 3 + s2 * (2.0f / 5 + s2 * (2.0f / 7))));
}

// For x in [-π/2, π/2].
template <class F>
static MEET_INLINE F sine(F x) {
  const F x2 = x * x;
  const F high = 1.0f / 5040 - x2 * (1.0f / 362880 - x2 * (1.0f / 39916800));
  return x * (1.0f - x2 * (1.0f / 6 - x2 * (1.0f / 120 - x2 * high)));
}

// Box-Muller. Half a turn of the sine has the same distribution as a whole one.
template <class L, class F = typename L::Float>
static MEET_INLINE F noise(uint64_t key, typename L::Bits neuron, const Shape& s, float sd) {
  const auto first = scramble(neuron * 0x9e3779b9u + static_cast<uint32_t>(key));
  const auto second = scramble(first ^ static_cast<uint32_t>(key >> 32));
  const F radius = L::root(-2.0f * logarithm<L>(uniform<L>(first)));
  const F draw = sd * (radius * sine((uniform<L>(second) - 0.5f) * 3.14159265f));
  return neuron < static_cast<uint32_t>(s.n_neurons) ? draw : F{};  // padding stays silent
}

}  // namespace meetcuda
