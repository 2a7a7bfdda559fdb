// One network's way through its program with its state left in the tensors, at two barriers a step.
#pragma once

#include "channel.cuh"
#include "held_covariance.cuh"
#include "reservoir.cuh"

namespace meetcuda::cuda {

enum Learning { kHebbian, kForce };

// Every thread keeps its own copy of the counters, so all of them branch alike around barriers.
template <Style kStyle, Learning kLearning>
class Simulation {
 public:
  MEET_DEVICE Simulation(const Team<kStyle>& team, const Tensors& t, const Shape& s,
                         const Constants& k)
      : team_(team),
        warp_(afresh(team.warp())),
        t_(t),
        s_(s),
        k_(k),
        reservoir_(team, t, s, k),
        channel_(channel(), t, s, k),
        counters_(*t.counters) {}

  MEET_DEVICE void run_step() {
    load();
    const Row row = single_step(*t_.program, s_);
    begin_row(row, -1);
    Stored covariance{*this, row};
    step(row, 0, covariance);
    end_row(row);
    store();
  }

  MEET_DEVICE void run_program(int64_t budget) {
    load();
    for (Counters& at = counters_; at.row < s_.rows; ++at.row, at.row_step = 0) {
      const Row row = t_.program[at.row];
      begin_row(row, pattern_of(t_, s_, at.row));
      Stored covariance{*this, row};
      budget = run_steps(row, budget, covariance, [] {});
      if (at.row_step < row.steps) break;
      end_row(row);
    }
    store();
  }

  // Runs one row with the timing readout's P on the chip, and returns what is left of the budget.
  // `refresh` works out the tensors' addresses again, so that no register holds them meanwhile.
  template <class Refresh>
  MEET_DEVICE int64_t run_held_row(int64_t budget, Refresh refresh) {
    load();
    const Row row = t_.program[counters_.row];
    begin_row(row, pattern_of(t_, s_, counters_.row));
    HeldCovariance held(s_, k_);
    held.load(matrix(kWhen, row));
    budget = run_steps(row, budget, held, refresh);
    refresh();
    held.store(matrix(kWhen, row));
    if (counters_.row_step == row.steps) {
      end_row(t_.program[counters_.row]);
      ++counters_.row;
      counters_.row_step = 0;
    }
    store();
    return budget;
  }

 private:
  // The timing readout's P in its tensor, with the two calls that HeldCovariance has.
  struct Stored {
    Simulation& simulation;
    const Row& row;
    const float* activity = nullptr;

    MEET_DEVICE void start(const float* sample) { activity = sample; }
    MEET_DEVICE LeastSquaresUpdate finish() {
      return simulation.update_stored(kWhen, row, activity);
    }
  };

  MEET_DEVICE Workspace workspace() const { return lay_out<kStyle>(t_, s_); }
  // The last warps take the channels, because the first have the pool.
  MEET_DEVICE int channel() const { return team_.warps() - 1 - warp_; }
  MEET_DEVICE bool owns_channel() const { return channel() < s_.channels; }
  MEET_DEVICE bool speaks_for_channel() const { return owns_channel() && lane() == 0; }

  MEET_DEVICE void load() {
    reservoir_.clear_totals();
    channel_.load(0);
    if (speaks_for_channel()) workspace().mailbox->when[channel()] = t_.outputs[channel()];
    if (team_.thread() == 0) workspace().mailbox->spikes_so_far = 0;
    MEET_BARRIER(team_, workspace());  // the mailbox is ready, and all have read the counters
  }

  MEET_DEVICE void store() {
    if (speaks_for_channel()) t_.outputs[channel()] = workspace().mailbox->when[channel()];
    if (team_.thread() != 0) return;
    counters_.bounded_updates = t_.counters->bounded_updates + bounded_updates_;
    *t_.counters = counters_;
  }

  MEET_DEVICE void begin_row(const Row& row, int pattern) {
    channel_.begin_row(row);
    reservoir_.begin_row(row, pattern);
  }

  template <class Covariance, class Refresh>
  MEET_DEVICE int64_t run_steps(const Row& row, int64_t budget, Covariance& covariance,
                                Refresh refresh) {
    int row_step = static_cast<int>(counters_.row_step);
#pragma unroll 1
    for (; row_step < row.steps && budget > 0; ++row_step) {
      refresh();
      budget -= step_work(s_, row, step(row, row_step, covariance));
    }
    counters_.row_step = row_step;
    return budget;
  }

  // Every thread takes part in the covariance's update. Returns the number of spikes.
  template <class Covariance>
  MEET_DEVICE int step(const Row& row, int row_step, Covariance& covariance) {
    const int64_t clock = counters_.clock++;
    const int at = signal_step(row, row_step);
    reservoir_.fire(row, clock, row_step);
    MEET_BARRIER(team_, workspace());  // spikes and traces are whole, and all have read the output

    const int spike_count = reservoir_.deliver(row, clock, row_step);
    counters_.spikes += spike_count;
    counters_.averaged_steps += (row.flags & kAverage) != 0;

    const float* trace = t_.traces + kTrace * s_.pool_width;
    const bool learns = learns_at(t_, s_, row, at);
    if (learns) covariance.start(trace);
    const float output = owns_channel() ? channel_.read_timing(trace) : 0.0f;
    if (speaks_for_channel()) {
      workspace().mailbox->when[channel()] = output;
      channel_.log_timing(at, output);
    }
    if (learns) {
      const Direction along = direction_of(covariance.finish());
      if (owns_channel()) channel_.learn_timing(row, channel_.lesson(row, at), output, along);
    }
    // FORCE's update has passed barriers since, so warps that are done with it may go on.
    if (kLearning == kHebbian || !learns) {
      MEET_BARRIER(team_, workspace());  // the output is whole, and all have read spikes and traces
    }
    reservoir_.collect(spike_count);
    return spike_count;
  }

  MEET_DEVICE float* matrix(int pathway, const Row& row) const {
    const int64_t index = (s_.cues > 1 ? cue_of(row) : 0) * kPathways + pathway;
    return t_.covariance + index * s_.pool_width * s_.pool_width;
  }

  MEET_DEVICE LeastSquaresUpdate update_stored(int pathway, const Row& row, const float* activity) {
    if constexpr (kLearning == kHebbian) {
      return {{activity}, false};
    } else {
      return update_least_squares(matrix(pathway, row), activity, team_, workspace(), s_, k_);
    }
  }

  MEET_DEVICE Direction direction_of(LeastSquaresUpdate update) {
    bounded_updates_ += update.bounded;
    return update.gain;
  }

  MEET_DEVICE void end_row(const Row& row) {
    if (owns_channel()) channel_.end_row(row);
    if (row.flags & kReadIdentity) read_identity(row);
    if (owns_channel()) channel_.log_identity(row);
  }

  MEET_DEVICE void read_identity(const Row& row) {
    reservoir_.take_mean(counters_.averaged_steps);
    counters_.averaged_steps = 0;
    MEET_BARRIER(team_, workspace());  // the mean is whole

    const float* mean = t_.traces + kTraceSum * s_.pool_width;
    const float output = owns_channel() ? channel_.read_identity(mean) : 0.0f;
    if (row.flags & kLearnIdentity) {
      const Direction along = direction_of(update_stored(kWhat, row, mean));
      if (owns_channel()) channel_.learn_identity(row, output, along);
    }
    MEET_BARRIER(team_, workspace());  // all have read the mean
    reservoir_.clear_sum();
  }

  Team<kStyle> team_;
  const int warp_;
  const Tensors& t_;
  const Shape& s_;
  const Constants& k_;
  Reservoir<kStyle> reservoir_;
  Channel<kInPlace> channel_;
  Counters counters_;
  unsigned bounded_updates_ = 0;  // in this launch
};

}  // namespace meetcuda::cuda
