// Steps 1 to 3 of the model in the pipelined kernel: input, neuron update and spike detection.
#pragma once

#include "logs.cuh"
#include "slots.cuh"
#include "weight_rows.cuh"

namespace meetcuda::cuda {

// One quad of neurons, which a thread keeps in registers, with their traces if they are in the
// pool.
//
// A step's trace needs no spike of that step. So it is announced a step early, and the channels
// read it while the neurons are updated.
class Neurons {
 public:
  MEET_DEVICE Neurons(int warp, const Tensors& t, const Shape& s, const Constants& k)
      : first_(warp * kNeuronsPerWarp + lane() * kQuad),
        warp_has_pool_(warp * kNeuronsPerWarp < s.pool_width),
        t_(t),
        s_(s),
        k_(k) {}

  MEET_DEVICE void load() {
    types_ = cell_types(t_, s_, first_);
    voltage_ = stored_neuron(kVoltage);
    recovery_ = stored_neuron(kRecovery);
    if (in_pool()) {
      trace_ = stored_trace(kTrace);
      trace_rise_ = stored_trace(kTraceRise);
      trace_sum_ = stored_trace(kTraceSum);
    }
    load_places();
    load_feedback();
    pool_kicks_ = pool_kicks(s_, k_, first_);
  }

  // The spare slot always has the trace of the step that is done, which is the one to store.
  MEET_DEVICE void announce(const Slots& slots, int64_t clock) {
    if (in_pool()) quad(slots.spare().trace + first_) = trace_;
    announce_trace(slots.last(), clock);
  }

  MEET_DEVICE void store(const Slots& slots) const {
    stored_neuron(kVoltage) = voltage_;
    stored_neuron(kRecovery) = recovery_;
    if (!in_pool()) return;
    stored_trace(kTrace) = quad(slots.spare().trace + first_);
    stored_trace(kTraceRise) = trace_rise_;
    stored_trace(kTraceSum) = trace_sum_;
  }

  MEET_DEVICE void begin_row(const Row& row, int pattern) {
    drive_ = row_drive(t_, s_, row, pattern, first_);
    silenced_ = silenced(t_, s_, pattern, first_);
  }

  // Other work stands between the atomic and the use of its answer.
  MEET_DEVICE void step(const Slots& slots, const Row& row, int row_step, int64_t clock) {
    const Floats synapse = quad(slots.last().synapse + first_);
    Floats input = input_before_feedback(synapse, drive_, t_, s_, k_, first_, clock,
                                         signal_step(row, row_step));
    if (warp_is_fed_) add_feedback(input, slots.last());
    const Flags fired = fire(voltage_, recovery_, types_, input, silenced_, k_);
    const unsigned claimed = claim_places(slots.next(), fired);
    log_spikes(fired, t_, s_, row, row_step, first_);
    if (warp_has_pool_) {
      if (row.flags & kAverage) add(trace_sum_, trace_);
      if (in_pool()) log_trace(trace_, t_, s_, row, row_step, first_);
      move_trace_on(fired, clock);
      announce_trace(slots.next(), clock + 1);
    }
    list_spikes(slots.next(), fired, claimed);
    for (auto& list : slots.spare().lists) quad(list + first_) = {};

    log_probes(kVoltage, voltage_, t_, s_, row, row_step, first_);
    log_probes(kRecovery, recovery_, t_, s_, row, row_step, first_);
  }

  // The channels read it from the sum's place in the tensor.
  MEET_DEVICE void announce_mean(int64_t steps) {
    if (in_pool()) stored_trace(kTraceSum) = mean_of(trace_sum_, steps);
    trace_sum_ = {};
  }

 private:
  static constexpr int kHeldFeedback = 2;

  MEET_DEVICE bool in_pool() const { return first_ < s_.pool_width; }
  MEET_DEVICE Floats& stored_neuron(Neuron row) const {
    return quad(t_.neurons + row * s_.width + first_);
  }
  MEET_DEVICE Floats& stored_trace(Trace row) const {
    return quad(t_.traces + row * s_.pool_width + first_);
  }
  MEET_DEVICE Floats stored_feedback(int channel) const {
    return channel < s_.channels ? quad(t_.feedback + channel * s_.width + first_) : Floats{};
  }

  MEET_DEVICE void load_places() {
    const Quad<uint8_t> inhibitory = quad(t_.inhibitory + first_);
    for (int j = 0; j < kQuad; ++j) {
      const int bank = s_.planes == 1 && inhibitory.at[j] != 0;
      places_.at[j] = kept(one_place(bank) + (s_.planes == kBanks ? one_place(1) : 0));
    }
  }

  // A drawn network keeps the few neurons that get feedback side by side, so most warps have none.
  MEET_DEVICE void load_feedback() {
    bool fed = false;
    const auto look_at = [&](Floats weights) {
      for (const float weight : weights.at) fed |= weight != 0.0f;
    };
    for (int c = 0; c < kHeldFeedback; ++c) look_at(feedback_[c] = stored_feedback(c));
#pragma unroll 1
    for (int c = kHeldFeedback; c < s_.channels; ++c) look_at(stored_feedback(c));
    warp_is_fed_ = __ballot_sync(kWholeWarp, fed) != 0;
  }

  MEET_DEVICE void add_feedback(Floats& input, const Slot& last) const {
    for (int c = 0; c < kHeldFeedback; ++c) add_scaled(input, last.when[c], feedback_[c]);
#pragma unroll 2
    for (int c = kHeldFeedback; c < s_.channels; ++c)
      add_scaled(input, last.when[c], stored_feedback(c));
  }

  // Only a thread with a spike makes an atomic. Returns the lists' ends as they were before it.
  MEET_DEVICE unsigned claim_places(Slot& slot, Flags fired) const {
    unsigned wanted = 0;
    for (int j = 0; j < kQuad; ++j) wanted += fired.at[j] ? places_.at[j] : 0;
    return wanted == 0 ? 0 : atomicAdd(&slot.ends, wanted);
  }

  MEET_DEVICE void list_spikes(Slot& slot, Flags fired, unsigned claimed) const {
    for (int j = 0; j < kQuad; ++j) {
      const unsigned entry = row_entry(first_ + j, s_);
      unsigned& place = slot.entry_at(claimed, places_.at[j] == one_place(1));
      if (fired.at[j]) place = entry;
      if (fired.at[j] && s_.planes == kBanks)
        slot.entry_at(claimed, 1) = entry + row_entry(s_.width, s_);
      claimed += fired.at[j] ? places_.at[j] : 0;
    }
  }

  // The two halves of the filter run a step apart, so each drops the other's result.
  MEET_DEVICE void move_trace_on(Flags fired, int64_t clock) {
    Floats dropped = trace_;
    filter(&dropped, &trace_rise_, k_, clock);
    kick(trace_rise_, fired, pool_kicks_);
  }

  MEET_DEVICE void announce_trace(Slot& slot, int64_t clock) {
    Floats dropped = trace_rise_;
    filter(&trace_, &dropped, k_, clock);
    if (in_pool()) quad(slot.trace + first_) = trace_;
  }

  const int first_;
  const bool warp_has_pool_;
  const Tensors& t_;
  const Shape& s_;
  const Constants& k_;
  // All start at zero. The compiler would keep a register for an unset one throughout the kernel.
  bool warp_is_fed_ = false;
  CellTypes types_ = {};
  Quad<unsigned> places_ = {};  // what each neuron's spike adds to the lists' ends
  Floats feedback_[kHeldFeedback] = {}, pool_kicks_ = {}, drive_ = {};
  uint32_t silenced_ = 0;
  Floats voltage_ = {}, recovery_ = {};
  Floats trace_ = {}, trace_rise_ = {}, trace_sum_ = {};
};

}  // namespace meetcuda::cuda
