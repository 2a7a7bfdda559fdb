// The step kernel and the persistent kernel, and the choice among their variants.
#pragma once

#include "least_squares.cuh"
#include "reservoir.cuh"

namespace meetcuda::cuda {

extern __shared__ Mailbox shared_memory[];

// Whether a call uses signals, several cues, linear readouts or sparse synapses. MEET does not, and
// its kernels have no registers to spare, so they are also compiled without them.
inline bool is_general(const Shape& s) {
  return s.sparse || s.cues > 1 || s.linear || s.signals > 0 || s.teacher_given || s.gate_given ||
         s.trace_bins > 0 || s.count_bins > 0;
}

template <Style kStyle, bool kGeneral>
MEET_DEVICE Batch known_to_compiler(Batch batch) {
  Shape& s = batch.shape;
  if constexpr (kStyle == kResident || !kGeneral) s.sparse = 0;
  if constexpr (!kGeneral) {
    s.cues = 1;
    s.linear = s.signals = s.teacher_given = s.gate_given = s.trace_bins = s.count_bins = 0;
  }
  return batch;
}

// Every thread keeps its own copy of the counters, so all of them branch alike around barriers.
template <Style kStyle, bool kForce, bool kGeneral>
class Simulation {
 public:
  MEET_DEVICE explicit Simulation(const Batch& batch)
      : team_(batch.size),
        t_(member(known_to_compiler<kStyle, kGeneral>(batch), team_.network())),
        s_(known_to_compiler<kStyle, kGeneral>(batch).shape),
        k_(*t_.constants),
        w_(lay_out<kStyle>(shared_memory, t_, s_)),
        reservoir_(team_, t_, s_, k_, w_),
        counters_(*t_.counters) {}

  MEET_DEVICE void run_step() {
    load();
    const Row row = single_step(*t_.program, s_);
    begin_row(row);
    step(row, 0);
    end_row(row);
    store();
  }

  MEET_DEVICE void run_program(int64_t budget) {
    load();
    Counters& at = counters_;
    for (; at.row < s_.rows; ++at.row, at.row_step = 0) {
      const Row row = t_.program[at.row];
      begin_row(row);
      for (; at.row_step < row.steps && budget > 0; ++at.row_step) {
        budget -= step_work(s_, row, step(row, at.row_step));
      }
      if (at.row_step < row.steps) break;
      end_row(row);
    }
    store();
  }

 private:
  MEET_DEVICE int channel() const { return team_.warp(); }
  MEET_DEVICE bool owns_channel() const { return channel() < s_.channels; }
  MEET_DEVICE bool speaks_for_channel() const { return owns_channel() && lane() == 0; }

  // This warp's channel, under the current cue.
  MEET_DEVICE float* stored_weights(int readout) const {
    return t_.readouts +
           ((cue_ * kReadoutRows + readout) * s_.channels + channel()) * s_.pool_width;
  }
  MEET_DEVICE float* when_weights() const {
    return kStyle == kResident ? w_.when_weights + channel() * s_.pool_width
                               : stored_weights(kWhen);
  }

  MEET_DEVICE void load_weights() {
    if (kStyle != kResident || !owns_channel()) return;
    warp_copy(when_weights(), stored_weights(kWhen), s_.pool_width);
  }

  MEET_DEVICE void store_weights() {
    if (kStyle != kResident || !owns_channel()) return;
    warp_copy(stored_weights(kWhen), when_weights(), s_.pool_width);
  }

  MEET_DEVICE void load() {
    reservoir_.load();
    load_weights();
    if (speaks_for_channel()) w_.mailbox->when[channel()] = t_.outputs[channel()];
    if (team_.thread() == 0) w_.mailbox->spikes_so_far = 0;
    MEET_BARRIER(team_, w_);  // the mailbox is ready, and all have read the counters
  }

  MEET_DEVICE void store() {
    reservoir_.store();
    store_weights();
    if (speaks_for_channel()) t_.outputs[channel()] = w_.mailbox->when[channel()];
    if (team_.thread() == 0) *t_.counters = counters_;
  }

  MEET_DEVICE void begin_row(const Row& row) {
    if (kGeneral && cue_of(row) != cue_) {
      store_weights();
      cue_ = cue_of(row);
      load_weights();
    }
    reservoir_.begin_row(row);
  }

  MEET_DEVICE int step(const Row& row, int64_t row_step) {
    const int64_t clock = counters_.clock++;
    const int at = signal_step(row, row_step);
    reservoir_.fire(row, clock, row_step);
    MEET_BARRIER(team_, w_);  // the spikes and traces are whole, and all have read the old output

    const int spike_count = reservoir_.deliver(row, clock, row_step);
    counters_.spikes += spike_count;
    counters_.averaged_steps += (row.flags & kAverage) != 0;

    const float* trace = w_.traces + kTrace * s_.pool_width;
    const float output = read(trace, when_weights(), s_.linear);
    if (speaks_for_channel()) {
      w_.mailbox->when[channel()] = output;
      if (at >= 0) t_.when_log[int64_t{at} * s_.channels + channel()] = output;
    }
    if (learns_at(t_, s_, row, at)) {
      const float inverse = prepare_direction(kWhen, trace);
      const float gate = owns_channel() ? gate_at(t_, s_, row, at, channel()) : 0.0f;
      if (gate != 0.0f) {
        const float target = teacher_at(t_, s_, row, at, channel());
        float* weights = row.flags & kDefer ? stored_weights(kShadow) : when_weights();
        learn(weights, trace, inverse, scaled_error(k_.when_rate, target, output, gate));
      }
    }
    MEET_BARRIER(team_, w_);  // the output is whole, and all have read the spikes and traces
    reservoir_.collect(spike_count);
    return spike_count;
  }

  MEET_DEVICE float read(const float* activity, const float* weights, bool linear) const {
    if (!owns_channel()) return 0.0f;
    const float logit = warp_dot(activity, weights, s_.pool_width);
    return linear ? logit : sigmoid(logit);
  }

  // FORCE's share of an update, in which every thread takes part.
  MEET_DEVICE float prepare_direction(int pathway, const float* activity) {
    if constexpr (kForce) {
      const int64_t index = cue_ * kPathways + pathway;
      float* matrix = t_.covariance + index * s_.pool_width * s_.pool_width;
      const LeastSquaresUpdate update = update_least_squares(matrix, activity, team_, w_, s_, k_);
      counters_.bounded_updates += update.bounded;
      return update.inverse;
    } else {
      return 0.0f;
    }
  }

  // This warp's row of the gated outer product.
  MEET_DEVICE void learn(float* weights, const float* activity, float inverse, float error) {
    for (int i = lane(); i < s_.pool_width; i += kWarpSize) {
      weights[i] += error * (kForce ? w_.product[i] * inverse : activity[i]);
    }
  }

  MEET_DEVICE void end_row(const Row& row) {
    if (owns_channel()) {
      float* shadow = stored_weights(kShadow);
      if (has_bit(row.restore, channel())) warp_copy(when_weights(), shadow, s_.pool_width);
      if (row.flags & kMark) warp_copy(shadow, when_weights(), s_.pool_width);
    }
    if (row.flags & kReadIdentity) read_identity(row);
    if (row.what_at >= 0 && owns_channel()) log_identity(row.what_at);
  }

  MEET_DEVICE void read_identity(const Row& row) {
    reservoir_.take_mean(counters_.averaged_steps);
    counters_.averaged_steps = 0;
    MEET_BARRIER(team_, w_);  // the mean is whole

    const float* mean = w_.traces + kTraceSum * s_.pool_width;
    const float output = read(mean, stored_weights(kWhat), false);
    if (speaks_for_channel()) t_.outputs[kWhat * s_.channels + channel()] = output;
    if (row.flags & kLearnIdentity) {
      const float inverse = prepare_direction(kWhat, mean);
      if (owns_channel()) {
        const float error =
            scaled_error<float>(k_.what_rate, has_bit(row.label, channel()), output, 1.0f);
        learn(stored_weights(kWhat), mean, inverse, error);
      }
    }
    MEET_BARRIER(team_, w_);  // all have read the mean
    reservoir_.clear_sum();
  }

  MEET_DEVICE void log_identity(int64_t slot) {
    const int width = s_.pool_width;
    if (lane() == 0) {
      t_.what_log[slot * s_.channels + channel()] = t_.outputs[kWhat * s_.channels + channel()];
    }
    if (s_.weight_slots == 0) return;
    float* log = t_.weight_log + (slot * kPathways * s_.channels + channel()) * width;
    warp_copy(log + kWhen * s_.channels * width, when_weights(), width);
    warp_copy(log + kWhat * s_.channels * width, stored_weights(kWhat), width);
  }

  Team<kStyle> team_;
  const Tensors t_;
  const Shape s_;
  const Constants k_;
  const Workspace w_;
  Reservoir<kStyle> reservoir_;
  Counters counters_;
  int cue_ = 0;
};

// Two blocks on a multiprocessor leave each thread 128 registers. The general variants need more
// than that to spill none.
template <bool kGeneral>
constexpr int kBlocksPerProcessor = kGeneral ? 1 : 2;

template <bool kForce>
__global__ void __launch_bounds__(kThreads, 2) strided_step_kernel(const Batch batch) {
  Simulation<kStrided, kForce, true>(batch).run_step();
}

template <bool kForce, bool kGeneral>
__global__ void __launch_bounds__(kThreads, kBlocksPerProcessor<kGeneral>)
    strided_kernel(const Batch batch) {
  Simulation<kStrided, kForce, kGeneral>(batch).run_program(batch.budget);
}

template <bool kForce>
__global__ void __launch_bounds__(kThreads, 1) spread_kernel(const Batch batch) {
  Simulation<kSpread, kForce, true>(batch).run_program(batch.budget);
}

template <bool kForce, bool kGeneral>
__global__ void __launch_bounds__(kThreads, kBlocksPerProcessor<kGeneral>)
    pipelined_kernel(const Batch batch) {
  Simulation<kResident, kForce, kGeneral>(batch).run_program(batch.budget);
}

inline Launch<Batch> strided_launch(const Shape& s, bool one_step) {
  const auto general = s.force ? strided_kernel<true, true> : strided_kernel<false, true>;
  const auto plain = s.force ? strided_kernel<true, false> : strided_kernel<false, false>;
  const auto step = s.force ? strided_step_kernel<true> : strided_step_kernel<false>;
  return {"strided", one_step ? step : (is_general(s) ? general : plain), kThreads,
          sizeof(Mailbox)};
}

inline Launch<Batch> spread_launch(const Shape& s) {
  return {"spread", s.force ? spread_kernel<true> : spread_kernel<false>, kThreads,
          sizeof(Mailbox)};
}

// The quickest kernel with one block a network.
inline Launch<Batch> choose_launch(const Shape& s, bool one_step) {
  constexpr int64_t kSharedOnEveryCard = 48 * 1024;
  if (one_step || s.sparse || s.width > kNeuronsPerSweep ||
      shared_bytes(s, true) > kSharedOnEveryCard) {
    return strided_launch(s, one_step);
  }
  const auto general = s.force ? pipelined_kernel<true, true> : pipelined_kernel<false, true>;
  const auto plain = s.force ? pipelined_kernel<true, false> : pipelined_kernel<false, false>;
  return {"pipelined", is_general(s) ? general : plain, kThreads,
          static_cast<size_t>(shared_bytes(s, true))};
}

}  // namespace meetcuda::cuda
