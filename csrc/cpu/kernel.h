// One network's way through its program: the reservoir, the readouts and the gated update.
#pragma once

#include "least_squares.h"
#include "reservoir.h"

namespace meetcuda::cpu {
namespace {

class Simulation {
 public:
  Simulation(const Tensors& tensors, const Shape& shape)
      : t_(tensors), s_(shape), reservoir_(tensors, shape), least_squares_(tensors, shape) {}

  void run_step() {
    const Row row = single_step(*t_.program, s_);
    reservoir_.begin_row(row);
    step(row, 0);
    end_row(row);
    settle();
  }

  void run_program(int64_t budget) {
    Counters& at = *t_.counters;
    for (; at.row < s_.rows; ++at.row, at.row_step = 0) {
      const Row row = t_.program[at.row];
      reservoir_.begin_row(row);
      for (; at.row_step < row.steps && budget > 0; ++at.row_step) {
        budget -= step_work(s_, row, step(row, at.row_step));
      }
      if (at.row_step < row.steps) break;
      end_row(row);
    }
    settle();
  }

 private:
  void settle() {
    reservoir_.settle();
    least_squares_.settle();
  }

  float* weights(int readout, int channel) const {
    return t_.readouts + (readout * s_.channels + channel) * s_.pool_width;
  }

  int step(const Row& row, int64_t row_step) {
    Counters& counters = *t_.counters;
    const bool average = row.flags & kAverage;
    const int spike_count = reservoir_.step(counters.clock++, average);
    counters.spikes += spike_count;
    counters.averaged_steps += average;

    const float* trace = t_.traces + kTrace * s_.pool_width;
    read(kWhen, trace);
    if (row.flags & kLearn) {
      const int readout = row.flags & kDefer ? kShadow : kWhen;
      learn(kWhen, readout, trace, t_.constants->when_rate, row.teacher, row.gate);
    }
    if (row.when_at >= 0) {
      copy(t_.when_log + (row.when_at + row_step) * s_.channels, t_.outputs, s_.channels);
    }
    if (row.probe_at >= 0) reservoir_.record(row.probe_at + row_step);
    return spike_count;
  }

  void read(int pathway, const float* activity) {
    for (int c = 0; c < s_.channels; ++c) {
      const float logit = dot(activity, weights(pathway, c), s_.pool_width);
      t_.outputs[pathway * s_.channels + c] = sigmoid(logit);
    }
  }

  void learn(int pathway, int readout, const float* activity, float rate, int target, int gate) {
    const float* direction = s_.force ? least_squares_.update(pathway, activity) : activity;
    for (int c = 0; c < s_.channels; ++c) {
      if (!has_bit(gate, c)) continue;
      const float output = t_.outputs[pathway * s_.channels + c];
      const float error = scaled_error(rate, has_bit(target, c), output);
      add_scaled(weights(readout, c), direction, error, s_.pool_width);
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
      copy(t_.weight_log + slot * count, t_.readouts, count);
    }
  }

  void read_identity(const Row& row) {
    int64_t& steps = t_.counters->averaged_steps;
    float* mean = t_.traces + kTraceSum * s_.pool_width;
    const float share = 1.0f / static_cast<float>(steps > 0 ? steps : 1);
    for (int i = 0; i < s_.pool_width; i += kLanes) store(mean + i, load(mean + i) * share);
    read(kWhat, mean);
    if (row.flags & kLearnIdentity) {
      learn(kWhat, kWhat, mean, t_.constants->what_rate, row.label, ~0);
    }
    for (int i = 0; i < s_.pool_width; i += kLanes) store(mean + i, Floats{});
    steps = 0;
  }

  const Tensors t_;
  const Shape s_;
  Reservoir reservoir_;
  LeastSquares least_squares_;
};

void run(const Batch& batch, int64_t index, bool one_step) {
  Simulation simulation(member(batch, index), batch.shape);
  if (one_step) {
    simulation.run_step();
  } else {
    simulation.run_program(batch.budget);
  }
}

}  // namespace
}  // namespace meetcuda::cpu
