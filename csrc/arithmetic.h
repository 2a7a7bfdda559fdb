// The model's arithmetic, written once for a CUDA thread (F = float) and for CPU vectors.
//
// Spiking is chaotic, so devices agree only if they round alike. Everything here is built from
// IEEE add, multiply, divide and square root in a fixed order. No multiply-add is ever fused:
// the build passes -ffp-contract=off and --fmad=false.
//
// Functions are static because each CPU instruction set compiles its own copy.
#pragma once

#include <math.h>
#include <string.h>

#include "layout.h"

namespace meetcuda {

constexpr float kSpikeThreshold = 30.0f;
// Decaying values are cut to zero here, well before they or their products turn subnormal and
// slow. Doing it by hand leaves the floating-point mode alone and is the same on every device.
constexpr float kNegligible = 1e-12f;

// The filters need cutting only now and then: after they decay, and before the spikes' kick.
static MEET_INLINE bool is_flush_step(int64_t clock) { return clock % 16 == 0; }

template <class To, class From>
static MEET_INLINE To bit_cast(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

// What the templates below need besides operators. cpu/vectors.h has the vector counterpart.
struct Scalar {
  using Float = float;
  using Bits = uint32_t;
  static MEET_INLINE float to_float(uint32_t x) { return static_cast<float>(static_cast<int>(x)); }
  static MEET_INLINE float root(float x) { return sqrtf(x); }
};

// NaN passes through, so that a diverged state stays visible.
template <class L, class F = typename L::Float>
static MEET_INLINE F flush(F x) {
  const F magnitude = bit_cast<F>(bit_cast<typename L::Bits>(x) & 0x7fffffffu);
  return magnitude < kNegligible ? F{} : x;
}

// One forward Euler step of the Izhikevich equations, both from the old values.
template <class F>
static MEET_INLINE void integrate(F& v, F& u, F a, F b, F input, float dt) {
  const F dv = (0.04f * v + 5.0f) * v + ((140.0f - u) + input);
  const F du = a * (b * v - u);
  v = v + dt * dv;
  u = u + dt * du;
}

// The double-exponential filter, up to the spikes' kick, which the caller adds to h.
template <class F>
static MEET_INLINE void decay(F& r, F& h, const Constants& k) {
  r = r * k.rise_keep + h * k.dt;
  h = h * k.decay_keep;
}

// The kick from one step's spikes, given each bank's sum of levels.
template <class F>
static MEET_INLINE F synaptic_kick(F first, F second, const Constants& k) {
  return k.bank_kick[0] * first + k.bank_kick[1] * second;
}

// Library exponentials differ in the last bit between devices. This one is good to 2e-7.
template <class L, class F = typename L::Float>
static MEET_INLINE F exponential(F x) {
  constexpr float kRounder = 12582912.0f;  // 1.5 × 2^23: adding it leaves a whole number
  const F shifted = x * 1.44269504f + kRounder;
  const F n = shifted - kRounder;
  const F f = (x - n * 0.693359375f) + n * 2.12194440e-4f;
  const F f2 = f * f;
  const F high = (1.0f / 24 + f * (1.0f / 120)) + f2 * (1.0f / 720 + f * (1.0f / 5040));
  const F series = (1.0f + f) + f2 * ((0.5f + f * (1.0f / 6)) + f2 * high);
  return series * bit_cast<F>((bit_cast<typename L::Bits>(shifted) + 127u) << 23);
}

template <class L = Scalar, class F = typename L::Float>
static MEET_INLINE F sigmoid(F x) {
  const F limit = F{} + 30.0f;
  const F clamped = x < -limit ? -limit : (x > limit ? limit : x);
  return 1.0f / (1.0f + exponential<L>(-clamped));
}

template <class F>
static MEET_INLINE F scaled_error(F rate, F target, F output, F gate) {
  return rate * (target - output) * gate;
}

// FORCE forgets in a neuron's direction only while that keeps its diagonal entry of P in bounds.
template <class F>
static MEET_INLINE F allowed_growth(F diagonal, F downdate, const Constants& k) {
  const F kept = diagonal - downdate * downdate;
  return kept + kept * k.growth > k.covariance_bound ? F{} : F{} + k.growth;
}

// Entry (i, j) of P after an update. Swapping i and j changes no rounding, so P stays symmetric
// to the bit. The matrix 1 + min(growth i, growth j) is positive semidefinite, so by Schur's
// product theorem P stays positive.
template <bool kForgets, class F>
static MEET_INLINE F updated_covariance(F p, F downdate_i, F downdate_j, F growth_i, F growth_j) {
  const F kept = p - downdate_i * downdate_j;
  return kForgets ? kept + kept * (growth_i < growth_j ? growth_i : growth_j) : kept;
}

}  // namespace meetcuda
