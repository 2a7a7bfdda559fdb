// Steps 1 to 4 of the model for a network of any size, whose state stays in its tensors.
#pragma once

#include "delivery.cuh"
#include "logs.cuh"
#include "team.cuh"

namespace meetcuda::cuda {

// Each thread strides over quads of its own. Data that stays with its owner needs no barrier.
template <Style kStyle>
class Reservoir {
 public:
  MEET_DEVICE Reservoir(const Team<kStyle>& team, const Tensors& t, const Shape& s,
                        const Constants& k)
      : team_(team), t_(t), s_(s), k_(k) {}

  MEET_DEVICE void clear_totals() {
    if (!sums_in_totals()) return;
    for_own_quads(s_.width, [&](int first) {
      for (int bank = 0; bank < kBanks; ++bank) quad(totals(bank, first)) = {};
    });
  }

  MEET_DEVICE void begin_row(const Row& row, int pattern) {
    pattern_ = pattern;
    for_own_quads(s_.width,
                  [&](int first) { drive(first) = row_drive(t_, s_, row, pattern, first); });
  }

  // The first half of a step. It fills the spike list and the pool's traces.
  MEET_DEVICE void fire(const Row& row, int64_t clock, int row_step) {
    for_own_quads(s_.width, [&](int first) {
      Floats v = neuron(kVoltage, first), u = neuron(kRecovery, first);
      const Floats input = total_input(first, clock, signal_step(row, row_step));
      const Flags fired =
          cuda::fire(v, u, cell_types(t_, s_, first), input, silenced(t_, s_, pattern_, first), k_);
      neuron(kVoltage, first) = v;
      neuron(kRecovery, first) = u;
      list_spikes(first, fired);
      if (first < s_.pool_width) filter_pool(first, fired, row, clock, row_step);
      log_spikes(fired, t_, s_, row, row_step, first);
      log_probes(kVoltage, v, t_, s_, row, row_step, first);
      log_probes(kRecovery, u, t_, s_, row, row_step, first);
    });
  }

  // The second half, after a barrier. Returns the number of spikes.
  MEET_DEVICE int deliver(const Row& row, int64_t clock, int row_step) {
    const int count = static_cast<int>(workspace().mailbox->spikes_so_far - spikes_seen_);
    spikes_seen_ += count;
    if (s_.sparse) {
#pragma unroll 1
      for (int n = team_.warp(); n < count; n += team_.warps()) {
        scatter(totals(0, 0), workspace().spikes[n], t_, s_);
      }
    } else if constexpr (kStyle == kSpread) {
      share_delivery(count);
    }
    for_own_quads(s_.width, [&](int first) {
      Floats r = neuron(kSynapse, first), h = neuron(kSynapseRise, first);
      filter(&r, &h, k_, clock);
      if (!sums_in_totals()) {
        Levels levels;
        levels.add(t_.weights + first, workspace().spikes, count, s_);
        add(h, levels.kick(count, s_, k_));
      }
      neuron(kSynapse, first) = r;
      neuron(kSynapseRise, first) = h;
      log_probes(kSynapse, r, t_, s_, row, row_step, first);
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
    for_own_quads(s_.pool_width, [&](int first) {
      trace(kTraceSum, first) = mean_of(trace(kTraceSum, first), steps);
    });
  }

  MEET_DEVICE void clear_sum() {
    for_own_quads(s_.pool_width, [&](int first) { trace(kTraceSum, first) = Floats{}; });
  }

 private:
  MEET_DEVICE Workspace workspace() const { return lay_out<kStyle>(t_, s_); }
  MEET_DEVICE bool sums_in_totals() const { return kStyle == kSpread || s_.sparse; }

  template <class Body>
  MEET_DEVICE void for_own_quads(int length, Body body) const {
#pragma unroll 1
    for (int first = team_.thread() * kQuad; first < length; first += team_.threads() * kQuad) {
      body(first);
    }
  }

  MEET_DEVICE Floats& neuron(int row, int first) {
    return quad(t_.neurons + row * s_.width + first);
  }
  MEET_DEVICE Floats& drive(int first) { return quad(t_.scratch + kDrive * s_.width + first); }
  MEET_DEVICE Floats& trace(int row, int first) {
    return quad(t_.traces + row * s_.pool_width + first);
  }

  MEET_DEVICE Floats total_input(int first, int64_t clock, int at) {
    Floats input =
        input_before_feedback(neuron(kSynapse, first), drive(first), t_, s_, k_, first, clock, at);
#pragma unroll 2
    for (int c = 0; c < s_.channels; ++c) {
      add_scaled(input, workspace().mailbox->when[c], quad(t_.feedback + c * s_.width + first));
    }
    return input;
  }

  // Ballots give each spike its place within the warp; one integer atomic gives the warp its own.
  MEET_DEVICE void list_spikes(int first, Flags fired) {
    const unsigned lower_lanes = (1u << lane()) - 1;
    unsigned in_warp = 0, before_me = 0;
    for (int j = 0; j < kQuad; ++j) {
      const unsigned ballot = __ballot_sync(kWholeWarp, fired.at[j]);
      in_warp += __popc(ballot);
      before_me += __popc(ballot & lower_lanes);
    }
    if (in_warp == 0) return;
    const unsigned claimed =
        lane() == 0 ? atomicAdd(&workspace().mailbox->spikes_so_far, in_warp) : 0;
    const Quad<uint8_t> inhibitory = quad(t_.inhibitory + first);
    unsigned place = __shfl_sync(kWholeWarp, claimed, 0) - spikes_seen_ + before_me;
    for (int j = 0; j < kQuad; ++j) {
      if (fired.at[j])
        workspace().spikes[place++] = spike_entry(first + j, inhibitory.at[j] != 0, s_);
    }
  }

  // clear_totals sets these to 0, and collect leaves them so.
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
      levels.add(t_.weights + first, workspace().spikes + begin,
                 count - begin < each ? count - begin : each, s_);
      for (int bank = 0; bank < kBanks; ++bank) {
        for (int j = 0; j < kQuad; ++j) {
          atomicAdd(totals(bank, first + j), static_cast<unsigned>(levels.banks[bank][j]));
        }
      }
    }
  }

  MEET_DEVICE void filter_pool(int first, Flags fired, const Row& row, int64_t clock,
                               int row_step) {
    Floats r = trace(kTrace, first), h = trace(kTraceRise, first);
    filter(&r, &h, k_, clock);
    kick(h, fired, pool_kicks(s_, k_, first));
    trace(kTrace, first) = r;
    trace(kTraceRise, first) = h;
    if (row.flags & kAverage) add(trace(kTraceSum, first), r);
    log_trace(r, t_, s_, row, row_step, first);
  }

  const Team<kStyle> team_;
  const Tensors& t_;
  const Shape& s_;
  const Constants& k_;
  unsigned spikes_seen_ = 0;
  int pattern_ = -1;
};

}  // namespace meetcuda::cuda
