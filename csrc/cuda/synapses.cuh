// Step 4 of the model in the pipelined kernel: spike delivery, and the filter of the synapses.
#pragma once

#include "logs.cuh"
#include "slots.cuh"
#include "weight_rows.cuh"

namespace meetcuda::cuda {

// The synapses onto kQuads quads of neurons, which one thread keeps in registers.
//
// A step's spikes change the synapses' output only in the next step, and a voltage in the one
// after. So they are delivered a step late, while other warps update the neurons, and store()
// delivers those that are still owed. A burst's rows come kBurst at a time.
template <int kQuads, int kBurst>
class Synapses {
 public:
  static constexpr int kTargets = kQuads * kQuad;

  MEET_DEVICE Synapses(int thread, const Tensors& t, const Shape& s, const Constants& k)
      : first_(thread * kTargets), t_(t), s_(s), k_(k) {}

  MEET_DEVICE void load() {
    columns_.load(t_.weights + first_);
    for (int q = 0; q < kQuads; ++q) {
      output_[q] = stored(kSynapse, q);
      rise_[q] = stored(kSynapseRise, q);
    }
  }

  MEET_DEVICE void announce(Slot& slot) const {
    for (int q = 0; q < kQuads; ++q) quad(slot.synapse + first_of(q)) = output_[q];
  }

  MEET_DEVICE void store(const Slots& slots) {
    deliver(slots.last());
    for (int q = 0; q < kQuads; ++q) {
      stored(kSynapse, q) = output_[q];
      stored(kSynapseRise, q) = rise_[q];
    }
  }

  MEET_DEVICE void step(const Slots& slots, const Row& row, int row_step, int64_t clock) {
    deliver(slots.last());
    filter<kQuads>(output_, rise_, k_, clock);
    announce(slots.next());
    for (int q = 0; q < kQuads; ++q)
      log_probes(kSynapse, output_[q], t_, s_, row, row_step, first_of(q));
  }

 private:
  // Sums of bytes are exact as floats, so the order in which spikes were listed cannot matter.
  struct Levels {
    Floats banks[kBanks][kQuads];
  };

  struct Sums {
    ByteSums banks[kBanks][kQuads];

    MEET_DEVICE Levels totals() const {
      Levels levels;
      for (int bank = 0; bank < kBanks; ++bank) {
        for (int q = 0; q < kQuads; ++q) levels.banks[bank][q] = banks[bank][q].totals();
      }
      return levels;
    }
  };

  // A bank's list, and how far it has been read. A count below zero says how many zeros past its
  // end have been taken.
  struct Rest {
    const unsigned* list;
    int count;
    unsigned taken = 0;

    MEET_DEVICE const unsigned* take(int rows) {
      const unsigned* entries = list + least<unsigned>(taken, kMaxPipelinedWidth);
      taken += rows;
      count -= rows;
      return entries;
    }
  };

  // The loads of some rows from each bank.
  template <int kFirst, int kSecond>
  struct Round {
    typename Columns<kQuads>::template Request<kFirst> first;
    typename Columns<kQuads>::template Request<kSecond> second;
  };

  MEET_DEVICE int first_of(int q) const { return first_ + q * kQuad; }
  MEET_DEVICE Floats& stored(Neuron row, int q) const {
    return quad(t_.neurons + row * s_.width + first_of(q));
  }

  // Outside the cue, about seven excitatory neurons and three inhibitory ones spike in a step. So
  // many rows are asked for before the spikes are even counted, and a few more if need be.
  MEET_DEVICE void deliver(const Slot& from) {
    Rest first{from.lists[0], from.count(0)}, second{from.lists[1], from.count(1)};
    const int offset = s_.planes == kBanks ? kHighByteOffset * second.count : 0;
    Sums sums;
    const auto usual = request<8, 4>(first, second);
    if (first.count <= 0 && second.count <= 0) {
      add_round(sums, usual);
    } else {
      const auto more = request<4, 4>(first, second);
      add_round(sums, usual);
      add_round(sums, more);
    }
    columns_.drop_padding(sums.banks[0], first.count);
    columns_.drop_padding(sums.banks[1], second.count);
    Levels levels = sums.totals();
    if (first.count > 0 || second.count > 0) add_burst(levels, first, second);
    for (int q = 0; q < kQuads; ++q) {
      for (int j = 0; j < kQuad; ++j) {
        rise_[q].at[j] += synaptic_kick(levels.banks[0][q].at[j],
                                        levels.banks[1][q].at[j] - static_cast<float>(offset), k_);
      }
    }
  }

  MEET_DEVICE void add_burst(Levels& levels, Rest first, Rest second) const {
    constexpr int kSecond = kBurst / 4, kFirst = kBurst - kSecond;
#pragma unroll 1
    do {
      Sums sums;
      first.count = first.count > 0 ? first.count : 0;
      second.count = second.count > 0 ? second.count : 0;
      int rounds = ByteSums::kMaxWords / kFirst;
#pragma unroll 1
      do {
        add_round(sums, request<kFirst, kSecond>(first, second));
      } while (--rounds > 0 && (first.count > 0 || second.count > 0));
      columns_.drop_padding(sums.banks[0], first.count);
      columns_.drop_padding(sums.banks[1], second.count);
      const Levels more = sums.totals();
      for (int bank = 0; bank < kBanks; ++bank) {
        for (int q = 0; q < kQuads; ++q) add(levels.banks[bank][q], more.banks[bank][q]);
      }
    } while (first.count > 0 || second.count > 0);
  }

  template <int kFirst, int kSecond>
  MEET_DEVICE Round<kFirst, kSecond> request(Rest& first, Rest& second) const {
    static_assert(kFirst <= kMaxRequest && kSecond <= kMaxRequest);
    return {columns_.template request<kFirst>(first.take(kFirst)),
            columns_.template request<kSecond>(second.take(kSecond))};
  }

  template <int kFirst, int kSecond>
  MEET_DEVICE void add_round(Sums& sums, const Round<kFirst, kSecond>& round) const {
    round.first.add_to(sums.banks[0]);
    round.second.add_to(sums.banks[1]);
  }

  const int first_;
  const Tensors& t_;
  const Shape& s_;
  const Constants& k_;
  Columns<kQuads> columns_;
  Floats output_[kQuads] = {}, rise_[kQuads] = {};
};

}  // namespace meetcuda::cuda
