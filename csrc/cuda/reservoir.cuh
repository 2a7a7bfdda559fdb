// Steps 1 to 4 of the model: input, neuron update, spike detection, filter and spike delivery.
#pragma once

#include "../noise.h"
#include "delivery.cuh"

namespace meetcuda::cuda {

// A resident network has at most one quad a thread, and holds it in registers from load() to
// store(). Any other strides over its quads in global memory. The code is the same for all.
template <Style kStyle>
class Reservoir {
 public:
  MEET_DEVICE Reservoir(const Team<kStyle>& team, const Tensors& t, const Shape& s,
                        const Constants& k, const Workspace& w)
      : team_(team), t_(t), s_(s), k_(k), w_(w) {}

  MEET_DEVICE void load() {
    if constexpr (kInRegisters) {
      for_own_quads(s_.width, [&](int first) {
        for (int row = 0; row < kBias; ++row) cells_[row] = quad(t_.cells + row * s_.width + first);
        for (int row = 0; row < kNeuronRows; ++row) neurons_[row] = stored_neuron(row, first);
      });
      copy_traces(w_.traces, t_.traces);
    }
    if (sums_in_totals()) {
      for_own_quads(s_.width, [&](int first) {
        for (int bank = 0; bank < kBanks; ++bank) quad(totals(bank, first)) = {};
      });
    }
  }

  MEET_DEVICE void store() {
    if constexpr (kInRegisters) {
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
    const int at = signal_step(row, row_step);
    for_own_quads(s_.width, [&](int first) {
      const Floats input = total_input(first, clock, at);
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
      if (at >= 0 && s_.trace_bins + s_.count_bins > 0) add_to_bin(first, fired, at / s_.bin);
      if (row.probe_at >= 0 && s_.spike_steps > 0) {
        quad(t_.spike_log + (row.probe_at + row_step) * s_.width + first) = fired;
      }
    });
  }

  // The second half, after a barrier. Returns the number of spikes.
  MEET_DEVICE int deliver(const Row& row, int64_t clock, int64_t row_step) {
    const int count = static_cast<int>(w_.mailbox->spikes_so_far - spikes_seen_);
    spikes_seen_ += count;
    if (s_.sparse) {
#pragma unroll 1
      for (int n = team_.warp(); n < count; n += team_.warps()) {
        scatter(totals(0, 0), w_.spikes[n], t_, s_);
      }
    } else if constexpr (kStyle == kSpread) {
      share_delivery(count);
    }
    for_own_quads(s_.width, [&](int first) {
      Floats r = neuron(kSynapse, first), h = neuron(kSynapseRise, first);
      for (int j = 0; j < kQuad; ++j) filter(r.at[j], h.at[j], clock);
      if (!sums_in_totals()) {
        Levels levels;
        levels.add(t_.weights + first, w_.spikes, count, s_);
        add(h, levels.kick(count, s_, k_));
      }
      neuron(kSynapse, first) = r;
      neuron(kSynapseRise, first) = h;
      if (row.probe_at >= 0 && s_.probe_steps > 0) probe(first, row.probe_at + row_step);
    });
    return count;
  }

  // After the next barrier, each thread takes what others have summed for its neurons.
  MEET_DEVICE void collect(int count) {
    if (sums_in_totals()) {
      for_own_quads(s_.width, [&](int first) {
        Levels levels;
        for (int bank = 0; bank < kBanks; ++bank) {
          const Quad<unsigned> sums = quad(totals(bank, first));
          for (int j = 0; j < kQuad; ++j) levels.banks[bank][j] = static_cast<int32_t>(sums.at[j]);
          quad(totals(bank, first)) = {};
        }
        add(neuron(kSynapseRise, first), levels.kick(count, s_, k_));
      });
    }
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
  static constexpr bool kInRegisters = kStyle == kResident;

  MEET_DEVICE bool sums_in_totals() const { return kStyle == kSpread || s_.sparse; }

  template <class Body>
  MEET_DEVICE void for_own_quads(int length, Body body) const {
    for (int first = team_.thread() * kQuad; first < length; first += team_.threads() * kQuad) {
      body(first);
      if constexpr (kInRegisters) break;
    }
  }

  MEET_DEVICE Floats& stored_neuron(int row, int first) {
    return quad(t_.neurons + row * s_.width + first);
  }
  MEET_DEVICE Floats& neuron(int row, int first) {
    return kInRegisters ? neurons_[row] : stored_neuron(row, first);
  }
  MEET_DEVICE const Floats& cell(int row, int first) {
    return kInRegisters ? cells_[row] : quad(t_.cells + row * s_.width + first);
  }
  MEET_DEVICE Floats& drive(int first) {
    return kInRegisters ? drive_ : quad(t_.scratch + kDrive * s_.width + first);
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

  MEET_DEVICE Floats total_input(int first, int64_t clock, int at) {
    Floats outside = drive(first);
    for (int n = 0; at >= 0 && n < s_.signals; ++n) {
      const float signal = t_.signals[int64_t{at} * s_.signals + n];
      const Floats weights = quad(t_.signal_weights + n * s_.width + first);
      for (int j = 0; signal != 0.0f && j < kQuad; ++j) outside.at[j] += signal * weights.at[j];
    }
    Floats input = neuron(kSynapse, first);
    add(input, outside);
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
      if (fired.at[j]) w_.spikes[place++] = spike_entry(first + j, inhibitory.at[j] != 0, s_);
    }
  }

  // load sets these to 0, and collect leaves them so.
  MEET_DEVICE unsigned* totals(int bank, int first) const {
    return reinterpret_cast<unsigned*>(t_.scratch) + (kBankTotals + bank) * s_.width + first;
  }

  // A spread network has more warps than its neurons need. Each takes a share of the spikes for
  // one warp's worth of targets, so that few loads wait for one another.
  MEET_DEVICE void share_delivery(int count) const {
    constexpr int kGroup = 16;  // shares are whole groups, which keeps the list's loads aligned
    const int tiles = s_.width / kNeuronsPerWarp;
    const int shares = team_.warps() > tiles ? team_.warps() / tiles : 1;
    const int each = ((count + shares - 1) / shares + kGroup - 1) / kGroup * kGroup;
    for (int item = team_.warp(); item < tiles * shares; item += team_.warps()) {
      const int first = item % tiles * kNeuronsPerWarp + lane() * kQuad,
                begin = item / tiles * each;
      if (begin >= count) break;
      Levels levels;
      levels.add(t_.weights + first, w_.spikes + begin, count - begin < each ? count - begin : each,
                 s_);
      for (int bank = 0; bank < kBanks; ++bank) {
        for (int j = 0; j < kQuad; ++j) {
          atomicAdd(totals(bank, first + j), static_cast<unsigned>(levels.banks[bank][j]));
        }
      }
    }
  }

  MEET_DEVICE void add_to_bin(int first, Quad<uint8_t> fired, int64_t bin) {
    if (s_.trace_bins > 0 && first < s_.pool_width) {
      add(quad(t_.trace_log + bin * s_.pool_width + first), trace(kTrace, first));
    }
    for (int j = 0; s_.count_bins > 0 && j < kQuad; ++j) {
      if (fired.at[j]) t_.count_log[bin * s_.width + first + j] += 1.0f;
    }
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
  const Team<kStyle> team_;
  const Tensors t_;
  const Shape s_;
  const Constants k_;
  const Workspace w_;
  unsigned spikes_seen_ = 0;
  Floats cells_[kBias] = {}, neurons_[kNeuronRows] = {}, drive_ = {};
};

}  // namespace meetcuda::cuda
