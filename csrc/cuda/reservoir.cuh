// Steps 1 to 4 of the model: input, neuron update, spike detection, filter and spike delivery.
#pragma once

#include "../noise.h"
#include "block.cuh"

namespace meetcuda::cuda {

// A resident network has at most one quad a thread, and holds it in registers from load() to
// store(). Any other strides over its quads in global memory. The code is the same for both.
template <bool kResident>
class Reservoir {
 public:
  MEET_DEVICE Reservoir(const Tensors& t, const Shape& s, const Constants& k, const Workspace& w)
      : t_(t), s_(s), k_(k), w_(w) {}

  MEET_DEVICE void load() {
    if constexpr (kResident) {
      for_own_quads(s_.width, [&](int first) {
        for (int row = 0; row < kBias; ++row) cells_[row] = quad(t_.cells + row * s_.width + first);
        for (int row = 0; row < kNeuronRows; ++row) neurons_[row] = stored_neuron(row, first);
      });
      copy_traces(w_.traces, t_.traces);
    }
  }

  MEET_DEVICE void store() {
    if constexpr (kResident) {
      for_own_quads(s_.width, [&](int first) {
        for (int row = 0; row < kNeuronRows; ++row) stored_neuron(row, first) = neurons_[row];
      });
      copy_traces(t_.traces, w_.traces);
    }
  }

  // The input that holds for a whole row is summed once.
  MEET_DEVICE void begin_row(const Row& row) {
    for_own_quads(s_.width, [&](int first) {
      Floats sum = quad(t_.cells + kBias * s_.width + first);
      for (int input = 0; input < s_.inputs; ++input) {
        if (has_bit(row.inputs, input)) add(sum, quad(t_.input_weights + input * s_.width + first));
      }
      if (s_.has_current) add(sum, quad(t_.current + first));
      drive(first) = sum;
    });
  }

  // The first half of a step. It fills the spike list and the pool's traces.
  MEET_DEVICE void fire(const Row& row, int64_t clock, int64_t row_step) {
    for_own_quads(s_.width, [&](int first) {
      const Floats input = total_input(first, clock);
      const Floats a = cell(kA, first), b = cell(kB, first);
      const Floats c = cell(kC, first), d = cell(kD, first);
      Floats v = neuron(kVoltage, first), u = neuron(kRecovery, first);
      Quad<uint8_t> fired;
      for (int j = 0; j < kQuad; ++j) {
        integrate(v.at[j], u.at[j], a.at[j], b.at[j], input.at[j], k_.dt);
        fired.at[j] = v.at[j] >= kSpikeThreshold;
        if (fired.at[j]) {
          v.at[j] = c.at[j];
          u.at[j] += d.at[j];
        }
      }
      neuron(kVoltage, first) = v;
      neuron(kRecovery, first) = u;
      list_spikes(first, fired);
      if (first < s_.pool_width) filter_pool(first, fired, clock, row.flags & kAverage);
      if (row.probe_at >= 0 && s_.spike_steps > 0) {
        quad(t_.spike_log + (row.probe_at + row_step) * s_.width + first) = fired;
      }
    });
  }

  // The second half, after a barrier. Returns the number of spikes.
  MEET_DEVICE int deliver(const Row& row, int64_t clock, int64_t row_step) {
    const int count = static_cast<int>(w_.mailbox->spikes_so_far - spikes_seen_);
    spikes_seen_ += count;
    for_own_quads(s_.width, [&](int first) {
      Floats r = neuron(kSynapse, first), h = neuron(kSynapseRise, first);
      for (int j = 0; j < kQuad; ++j) filter(r.at[j], h.at[j], clock);
      add(h, kick(first, count));
      neuron(kSynapse, first) = r;
      neuron(kSynapseRise, first) = h;
      if (row.probe_at >= 0 && s_.probe_steps > 0) probe(first, row.probe_at + row_step);
    });
    return count;
  }

  // Turns each trace's sum into its mean, in place.
  MEET_DEVICE void take_mean(int64_t steps) {
    const float share = 1.0f / static_cast<float>(steps > 0 ? steps : 1);
    for_own_quads(s_.pool_width, [&](int first) {
      for (float& sum : trace(kTraceSum, first).at) sum *= share;
    });
  }

  MEET_DEVICE void clear_sum() {
    for_own_quads(s_.pool_width, [&](int first) { trace(kTraceSum, first) = Floats{}; });
  }

 private:
  using Floats = Quad<float>;

  template <class Body>
  MEET_DEVICE static void for_own_quads(int length, Body body) {
    for (int first = first_neuron(); first < length; first += kNeuronsPerSweep) {
      body(first);
      if constexpr (kResident) break;
    }
  }

  MEET_DEVICE Floats& stored_neuron(int row, int first) {
    return quad(t_.neurons + row * s_.width + first);
  }
  MEET_DEVICE Floats& neuron(int row, int first) {
    return kResident ? neurons_[row] : stored_neuron(row, first);
  }
  MEET_DEVICE const Floats& cell(int row, int first) {
    return kResident ? cells_[row] : quad(t_.cells + row * s_.width + first);
  }
  MEET_DEVICE Floats& drive(int first) {
    return kResident ? drive_ : quad(t_.scratch + kDrive * s_.width + first);
  }
  MEET_DEVICE Floats& trace(int row, int first) {
    return quad(w_.traces + row * s_.pool_width + first);
  }

  MEET_DEVICE static void add(Floats& sum, Floats term) {
    for (int j = 0; j < kQuad; ++j) sum.at[j] += term.at[j];
  }

  MEET_DEVICE void copy_traces(float* to, const float* from) {
    for_own_quads(s_.pool_width, [&](int first) {
      for (int row = 0; row < kTraceRows; ++row) {
        quad(to + row * s_.pool_width + first) = quad(from + row * s_.pool_width + first);
      }
    });
  }

  MEET_DEVICE Floats total_input(int first, int64_t clock) {
    Floats input = neuron(kSynapse, first);
    add(input, drive(first));
    if (k_.noise_sd > 0) {
      const uint64_t key = step_key(*t_.noise_key, clock);
      for (int j = 0; j < kQuad; ++j) input.at[j] += noise<Scalar>(key, first + j, s_, k_.noise_sd);
    }
    for (int c = 0; c < s_.channels; ++c) {
      const Floats feedback = quad(t_.feedback + c * s_.width + first);
      for (int j = 0; j < kQuad; ++j) input.at[j] += w_.mailbox->when[c] * feedback.at[j];
    }
    return input;
  }

  // An entry is twice the neuron, plus one if it is inhibitory.
  // Ballots give each spike its place within the warp; one integer atomic gives the warp its own.
  MEET_DEVICE void list_spikes(int first, Quad<uint8_t> fired) {
    const unsigned lower_lanes = (1u << lane()) - 1;
    unsigned in_warp = 0, before_me = 0;
    for (int j = 0; j < kQuad; ++j) {
      const unsigned ballot = __ballot_sync(kWholeWarp, fired.at[j]);
      in_warp += __popc(ballot);
      before_me += __popc(ballot & lower_lanes);
    }
    if (in_warp == 0) return;
    const unsigned claimed = lane() == 0 ? atomicAdd(&w_.mailbox->spikes_so_far, in_warp) : 0;
    const Quad<uint8_t> inhibitory = quad(t_.inhibitory + first);
    unsigned place = __shfl_sync(kWholeWarp, claimed, 0) - spikes_seen_ + before_me;
    for (int j = 0; j < kQuad; ++j) {
      if (fired.at[j]) w_.spikes[place++] = (first + j) * 2 + (inhibitory.at[j] != 0);
    }
  }

  // Integer sums are exact, so the order in which warps listed their spikes cannot matter.
  MEET_DEVICE Floats kick(int first, int count) const {
    int32_t sums[kBanks][kQuad] = {};
    for (int plane = 0; plane < s_.planes; ++plane) {
      const uint8_t* weights = t_.weights + int64_t{plane} * s_.width * s_.width + first;
#pragma unroll 4
      for (int n = 0; n < count; ++n) {
        const int entry = w_.spikes[n];
        const Quad<uint8_t> levels = quad(weights + entry / 2 * s_.width);
        const int second_bank = s_.planes == kBanks ? plane : entry % 2;
        for (int j = 0; j < kQuad; ++j) {
          sums[0][j] += levels.at[j] * (1 - second_bank);
          sums[1][j] += levels.at[j] * second_bank;
        }
      }
    }
    const int offset = s_.planes == kBanks ? kHighByteOffset * count : 0;
    Floats kicks;
    for (int j = 0; j < kQuad; ++j) {
      kicks.at[j] = synaptic_kick<float>(sums[0][j], sums[1][j] - offset, k_);
    }
    return kicks;
  }

  MEET_DEVICE void filter(float& r, float& h, int64_t clock) const {
    decay(r, h, k_);
    if (!is_flush_step(clock)) return;
    r = flush<Scalar>(r);
    h = flush<Scalar>(h);
  }

  MEET_DEVICE void filter_pool(int first, Quad<uint8_t> fired, int64_t clock, bool average) {
    Floats r = trace(kTrace, first), h = trace(kTraceRise, first);
    for (int j = 0; j < kQuad; ++j) {
      filter(r.at[j], h.at[j], clock);
      if (fired.at[j] && first + j < s_.pool_size) h.at[j] += k_.spike_kick;
    }
    trace(kTrace, first) = r;
    trace(kTraceRise, first) = h;
    if (average) add(trace(kTraceSum, first), r);
  }

  MEET_DEVICE void probe(int first, int64_t at) {
#pragma unroll
    for (int j = 0; j < kQuad; ++j) {
      const int column = t_.probe_columns[first + j];
      if (column < 0 || column >= s_.probes) continue;
      for (int variable = 0; variable < kProbeVariables; ++variable) {
        const int64_t line = at * kProbeVariables + variable;
        t_.probe_log[line * s_.probes + column] = neuron(variable, first).at[j];
      }
    }
  }

  // Copies cost nothing once inlined. A reference into the Simulation would take its address,
  // and so move all of it from registers to local memory.
  const Tensors t_;
  const Shape s_;
  const Constants k_;
  const Workspace w_;
  unsigned spikes_seen_ = 0;
  Floats cells_[kBias] = {}, neurons_[kNeuronRows] = {}, drive_ = {};
};

}  // namespace meetcuda::cuda
