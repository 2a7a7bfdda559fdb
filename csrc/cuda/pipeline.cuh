// One network's way through its program in the pipelined kernel, with one barrier a step.
#pragma once

#include "channel.cuh"
#include "neurons.cuh"
#include "synapses.cuh"

namespace meetcuda::cuda {

// Within a step, none of these needs another's results. Each has warps of its own, except in
// FORCE's kernel, where there are no registers for more warps.
enum Role { kSynapses = 1, kChannel = 2, kNeurons = 4, kEveryRole = 7 };

// Warps of different roles reach a barrier in different copies of this code. PTX allows that of
// barrier.sync, which __barrier_sync makes, and not of the aligned form that __syncthreads makes.
// Every thread keeps its own copy of the counters, so all pass the same number of barriers.
template <Role kRole, class OwnSynapses, class OwnChannel>
class Pipeline {
 public:
  // `warp` counts the warps of this role.
  MEET_DEVICE Pipeline(int warp, int threads, const Tensors& t, const Shape& s, const Constants& k)
      : threads_(threads),
        index_(kRole == kEveryRole ? kWarps - 1 - warp : warp),
        has_synapses_((kRole & kSynapses) &&
                      (warp * kWarpSize + lane()) * OwnSynapses::kTargets < s.width),
        has_channel_(kRole == kEveryRole ? index_ < s.channels : kRole == kChannel),
        has_neurons_(kRole == kEveryRole ? warp * kNeuronsPerWarp < s.width : kRole == kNeurons),
        t_(t),
        s_(s),
        synapses_(warp * kWarpSize + lane(), t, s, k),
        channel_(index_, t, s, k),
        neurons_(warp, t, s, k),
        slots_(s),
        counters_(*t.counters) {}

  MEET_DEVICE void run_step() {
    const Row row = single_step(*t_.program, s_);
    load();
    begin_row(row, -1);
    fill_slots();
    run_steps(row, 0, 1);
    end_row(row);
    store();
  }

  // Stops before a row that needs FORCE's matrix. Returns what is left of the budget.
  MEET_DEVICE int64_t run_program(int64_t budget) {
    load();
    fill_slots();
    Counters& at = counters_;
    for (; at.row < s_.rows; ++at.row, at.row_step = 0) {
      const Row row = t_.program[at.row];
      if (uses_covariance(row, s_)) break;
      begin_row(row, pattern_of(t_, s_, at.row));
      int row_step = static_cast<int>(at.row_step);
      while (row_step < row.steps && budget > 0) {
        const int steps = kept(least(affordable_steps(row, budget), row.steps - row_step));
        const int spike_count = run_steps(row, row_step, steps);
        budget -= (steps - 1) * step_work(s_, row, 0) + step_work(s_, row, spike_count);
        row_step += steps;
      }
      at.row_step = row_step;
      if (row_step < row.steps) break;
      end_row(row);
    }
    store();
    return budget;
  }

 private:
  MEET_DEVICE bool speaks_for_channel() const { return has_channel_ && lane() == 0; }
  MEET_DEVICE bool keeps_books() const { return speaks_for_channel() && index_ == 0; }

  MEET_DEVICE void load() {
    if (has_synapses_) synapses_.load();
    if (has_channel_) channel_.load(0);
    if (has_neurons_) neurons_.load();
  }

  MEET_DEVICE void fill_slots() {
    const float output = has_channel_ ? t_.outputs[index_] : 0.0f;
    Slots::clear(s_, threads_);
    __barrier_sync(0);  // the slots are clear, and all have read the counters
    if (has_synapses_) synapses_.announce(slots_.last());
    if (speaks_for_channel()) slots_.last().when[index_] = output;
    if (keeps_books()) slots_.last().ends = slots_.next().ends = kEmptyLists;
    if (has_neurons_) neurons_.announce(slots_, counters_.clock);
    __barrier_sync(0);  // the first slot is whole
  }

  MEET_DEVICE void store() {
    if (has_synapses_) synapses_.store(slots_);
    if (has_channel_) channel_.store();
    if (has_neurons_) neurons_.store(slots_);
    if (speaks_for_channel()) t_.outputs[index_] = slots_.last().when[index_];
    if (keeps_books()) *t_.counters = counters_;
  }

  MEET_DEVICE void begin_row(const Row& row, int pattern) {
    if (has_channel_) channel_.begin_row(row);
    if (has_neurons_) neurons_.begin_row(row, pattern);
  }

  // The budget lasts this long even if every neuron spikes, so these steps need not look at it.
  MEET_DEVICE int affordable_steps(const Row& row, int64_t budget) const {
    const int work_bits = 32 - __clz(static_cast<int>(step_work(s_, row, s_.width)));
    const int sure = static_cast<int>(least<int64_t>(budget, INT32_MAX)) >> work_bits;
    return sure > 0 ? sure : 1;
  }

  // Returns the number of spikes.
  MEET_DEVICE int run_steps(const Row& row, int first, int steps) {
    const unsigned spikes_before = slots_.last().spikes_so_far(s_);
#pragma unroll 1
    for (int n = 0; n < steps; ++n) {
      if (has_synapses_) synapses_.step(slots_, row, first + n, counters_.clock + n);
      if (has_channel_) step_channel(row, signal_step(row, first + n));
      if (has_neurons_) neurons_.step(slots_, row, first + n, counters_.clock + n);
      __barrier_sync(0);  // the next slot is whole, all have read the last, and the spare is empty
      slots_.turn();
    }
    const int spike_count = static_cast<int>(slots_.last().spikes_so_far(s_) - spikes_before);
    counters_.clock += steps;
    counters_.spikes += spike_count;
    counters_.averaged_steps += row.flags & kAverage ? steps : 0;
    return spike_count;
  }

  MEET_DEVICE void step_channel(const Row& row, int at) {
    const unsigned spikes_so_far = slots_.last().spikes_so_far(s_);
    const Lesson lesson = channel_.lesson(row, at);
    const float output = channel_.read_timing(slots_.last().trace);
    channel_.learn_timing(row, lesson, output, {slots_.last().trace});
    if (lane() == 0) slots_.next().when[index_] = output;
    if (keeps_books()) {
      slots_.next().earlier_spikes = spikes_so_far;
      slots_.spare().ends = kEmptyLists;
    }
    channel_.log_timing(at, output);
  }

  MEET_DEVICE void end_row(const Row& row) {
    const bool reads_identity = row.flags & kReadIdentity;
    if (reads_identity) {
      if (has_neurons_) neurons_.announce_mean(counters_.averaged_steps);
      counters_.averaged_steps = 0;
    }
    __barrier_sync(0);  // the mean is whole
    if (has_channel_) {
      channel_.end_row(row);
      if (reads_identity) read_identity(row);
      channel_.log_identity(row);
    }
    __barrier_sync(0);  // all have read the mean
  }

  MEET_DEVICE void read_identity(const Row& row) {
    const float* mean = t_.traces + kTraceSum * s_.pool_width;
    const float output = channel_.read_identity(mean);
    if (row.flags & kLearnIdentity) channel_.learn_identity(row, output, {mean});
  }

  const int threads_, index_;
  const bool has_synapses_, has_channel_, has_neurons_;
  const Tensors& t_;
  const Shape& s_;
  OwnSynapses synapses_;
  OwnChannel channel_;
  Neurons neurons_;
  Slots slots_;
  Counters counters_;
};

template <int kCapacity, int kBurst>
using EveryRole = Pipeline<kEveryRole, Synapses<1, kBurst>, Channel<kCapacity>>;

}  // namespace meetcuda::cuda
