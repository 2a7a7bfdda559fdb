// What a step does to one quad of neurons, wherever a kernel keeps them. `first` numbers the first.
#pragma once

#include "../noise.h"
#include "../patterns.h"
#include "block.cuh"

namespace meetcuda::cuda {

using Flags = Quad<bool>;

// The input that holds for a whole row.
MEET_DEVICE Floats row_drive(const Tensors& t, const Shape& s, const Row& row, int pattern,
                             int first) {
  Floats sum = quad(t.cells + kBias * s.width + first);
#pragma unroll 1
  for (int input = 0; input < s.inputs; ++input) {
    if (has_bit(row.inputs, input)) add(sum, quad(t.input_weights + input * s.width + first));
  }
  if (s.has_current) add(sum, quad(t.current + first));
  if (pattern >= 0) add(sum, quad(currents_of(t, s, pattern) + first));
  return sum;
}

// A byte for each neuron, which is zero unless the pattern silences it.
MEET_DEVICE uint32_t silenced(const Tensors& t, const Shape& s, int pattern, int first) {
  return pattern < 0 ? 0 : *reinterpret_cast<const uint32_t*>(silenced_of(t, s, pattern) + first);
}

// All of a step's input but the feedback, which the caller adds last.
MEET_DEVICE Floats input_before_feedback(Floats synapse, Floats drive, const Tensors& t,
                                         const Shape& s, const Constants& k, int first,
                                         int64_t clock, int at) {
  for (int n = 0; at >= 0 && n < s.signals; ++n) {
    const float signal = t.signals[int64_t{at} * s.signals + n];
    const Floats weights = quad(t.signal_weights + n * s.width + first);
    if (signal != 0.0f) add_scaled(drive, signal, weights);
  }
  Floats input = synapse;
  add(input, drive);
  if (k.noise_sd > 0) {
    const uint64_t key = step_key(*t.noise_key, clock);
    for (int j = 0; j < kQuad; ++j) input.at[j] += noise<Scalar>(key, first + j, s, k.noise_sd);
  }
  return input;
}

struct CellTypes {
  Floats a, b, c, d;
};

MEET_DEVICE CellTypes cell_types(const Tensors& t, const Shape& s, int first) {
  const auto cell = [&](Cell row) { return quad(t.cells + row * s.width + first); };
  return {cell(kA), cell(kB), cell(kC), cell(kD)};
}

// Moves the voltage and the recovery on, and returns which neurons spiked.
MEET_DEVICE Flags fire(Floats& v, Floats& u, const CellTypes& types, Floats input,
                       uint32_t silenced, const Constants& k) {
  Flags fired;
  for (int j = 0; j < kQuad; ++j) {
    integrate(v.at[j], u.at[j], types.a.at[j], types.b.at[j], input.at[j], k.dt);
    if (silenced & 0xffu << 8 * j) v.at[j] = kSilencedVoltage;
    fired.at[j] = v.at[j] >= kSpikeThreshold;
    if (fired.at[j]) {
      v.at[j] = types.c.at[j];
      u.at[j] += types.d.at[j];
    }
  }
  return fired;
}

// The filter of kQuads quads, up to the spikes' kick.
template <int kQuads = 1>
MEET_DEVICE void filter(Floats* r, Floats* h, const Constants& k, int64_t clock) {
  for (int q = 0; q < kQuads; ++q) {
    for (int j = 0; j < kQuad; ++j) decay(r[q].at[j], h[q].at[j], k);
  }
  if (!is_flush_step(clock)) return;
  for (int q = 0; q < kQuads; ++q) {
    for (float& value : r[q].at) value = flush<Scalar>(value);
    for (float& value : h[q].at) value = flush<Scalar>(value);
  }
}

// What a spike adds to each neuron's trace. The pool's padding gets nothing.
MEET_DEVICE Floats pool_kicks(const Shape& s, const Constants& k, int first) {
  Floats kicks;
  for (int j = 0; j < kQuad; ++j) kicks.at[j] = kept(first + j < s.pool_size ? k.spike_kick : 0.0f);
  return kicks;
}

MEET_DEVICE void kick(Floats& rise, Flags fired, Floats kicks) {
  for (int j = 0; j < kQuad; ++j) {
    if (fired.at[j]) rise.at[j] += kicks.at[j];
  }
}

MEET_DEVICE Floats mean_of(Floats sum, int64_t steps) {
  const float share = 1.0f / static_cast<float>(steps > 0 ? steps : 1);
  for (float& value : sum.at) value *= share;
  return sum;
}

}  // namespace meetcuda::cuda
