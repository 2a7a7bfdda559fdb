// One network's way through its program: the reservoir, the readouts and the gated update.
#pragma once

#include "least_squares.h"
#include "reservoir.h"

namespace meetcuda::cpu {
namespace {

class Simulation {
 public:
  Simulation(const Tensors& tensors, const Shape& shape, Crew* crew)
      : t_(tensors), s_(shape), reservoir_(t_, s_, crew), least_squares_(t_, s_) {}

  void run_step() {
    const Row row = single_step(*t_.program, s_);
    begin_row(row, -1);
    step(row, 0);
    end_row(row);
    settle();
  }

  void run_program(int64_t budget) {
    Counters& at = *t_.counters;
    for (; at.row < s_.rows; ++at.row, at.row_step = 0) {
      const Row row = t_.program[at.row];
      begin_row(row, pattern_of(t_, s_, at.row));
      for (; at.row_step < row.steps && budget > 0; ++at.row_step) {
        budget -= step_work(s_, row, step(row, at.row_step));
      }
      if (at.row_step < row.steps) break;
      end_row(row);
    }
    settle();
  }

 private:
  void begin_row(const Row& row, int pattern) {
    cue_ = cue_of(row);
    reservoir_.begin_row(row, pattern);
  }

  void settle() {
    reservoir_.settle();
    least_squares_.settle();
  }

  float* weights(int readout, int channel) const {
    return t_.readouts + ((cue_ * kReadoutRows + readout) * s_.channels + channel) * s_.pool_width;
  }

  int step(const Row& row, int64_t row_step) {
    Counters& counters = *t_.counters;
    const bool average = row.flags & kAverage;
    const int at = signal_step(row, row_step);
    const int spike_count = reservoir_.step(counters.clock++, at, average);
    counters.spikes += spike_count;
    counters.averaged_steps += average;

    const float* trace = t_.traces + kTrace * s_.pool_width;
    read(kWhen, trace, s_.linear);
    if (learns_at(t_, s_, row, at)) learn_timing(row, at, trace);
    if (at >= 0) {
      for (int c = 0; c < s_.channels; ++c)
        t_.when_log[int64_t{at} * s_.channels + c] = t_.outputs[c];
      if (s_.trace_bins + s_.count_bins > 0) reservoir_.add_to_bin(at / s_.bin);
    }
    if (row.probe_at >= 0) reservoir_.record(row.probe_at + row_step);
    return spike_count;
  }

  void read(int pathway, const float* activity, bool linear) {
    for (int c = 0; c < s_.channels; ++c) {
      const float logit = dot(activity, weights(pathway, c), s_.pool_width);
      t_.outputs[pathway * s_.channels + c] = linear ? logit : sigmoid(logit);
    }
  }

  // What the weights move along: the activity itself, or FORCE's gain vector.
  const float* direction(int pathway, const float* activity) {
    return s_.force ? least_squares_.update(cue_ * kPathways + pathway, activity) : activity;
  }

  void learn_timing(const Row& row, int at, const float* trace) {
    const float* along = direction(kWhen, trace);
    for (int c = 0; c < s_.channels; ++c) {
      const float gate = gate_at(t_, s_, row, at, c);
      if (gate == 0.0f) continue;
      const float target = teacher_at(t_, s_, row, at, c);
      const float error = scaled_error(t_.constants->when_rate, target, t_.outputs[c], gate);
      add_scaled(weights(row.flags & kDefer ? kShadow : kWhen, c), along, error, s_.pool_width);
    }
  }

  void learn_identity(int label, const float* mean) {
    const float* along = direction(kWhat, mean);
    for (int c = 0; c < s_.channels; ++c) {
      const float output = t_.outputs[kWhat * s_.channels + c];
      const float error =
          scaled_error<float>(t_.constants->what_rate, has_bit(label, c), output, 1.0f);
      add_scaled(weights(kWhat, c), along, error, s_.pool_width);
    }
  }

  void end_row(const Row& row) {
    for (int c = 0; c < s_.channels; ++c) {
      if (has_bit(row.restore, c)) copy(weights(kWhen, c), weights(kShadow, c), s_.pool_width);
      if (row.flags & kMark) copy(weights(kShadow, c), weights(kWhen, c), s_.pool_width);
    }
    if (row.flags & kReadIdentity) read_identity(row);
    if (row.what_at < 0) return;
    const int64_t slot = row.what_at;
    copy(t_.what_log + slot * s_.channels, t_.outputs + kWhat * s_.channels, s_.channels);
    if (s_.weight_slots > 0) {
      const int count = kPathways * s_.channels * s_.pool_width;
      copy(t_.weight_log + slot * count, weights(kWhen, 0), count);
    }
  }

  void read_identity(const Row& row) {
    int64_t& steps = t_.counters->averaged_steps;
    float* mean = t_.traces + kTraceSum * s_.pool_width;
    const float share = 1.0f / static_cast<float>(steps > 0 ? steps : 1);
    for (int i = 0; i < s_.pool_width; i += kLanes) store(mean + i, load(mean + i) * share);
    read(kWhat, mean, false);
    if (row.flags & kLearnIdentity) learn_identity(row.label, mean);
    for (int i = 0; i < s_.pool_width; i += kLanes) store(mean + i, Floats{});
    steps = 0;
  }

  const Tensors t_;
  const Shape s_;
  Reservoir reservoir_;
  LeastSquares least_squares_;
  int cue_ = 0;
};

void run(const Batch& batch, int64_t index, bool one_step, Crew* crew) {
  Simulation simulation(member(batch, index), batch.shape, crew);
  if (one_step) {
    simulation.run_step();
  } else {
    simulation.run_program(batch.budget);
  }
}

}  // namespace
}  // namespace meetcuda::cpu
