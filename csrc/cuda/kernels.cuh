// The step kernel and the persistent kernel. Both give each network one block.
#pragma once

#include "least_squares.cuh"
#include "reservoir.cuh"

namespace meetcuda::cuda {

extern __shared__ Mailbox shared_memory[];

// Every thread keeps its own copy of the counters, so all of them branch alike around barriers.
template <bool kResident, bool kForce>
class Simulation {
 public:
  MEET_DEVICE explicit Simulation(const Batch& batch)
      : t_(member(batch, blockIdx.x)),
        s_(batch.shape),
        k_(*t_.constants),
        w_(lay_out<kResident>(shared_memory, t_, s_)),
        reservoir_(t_, s_, k_, w_),
        counters_(*t_.counters) {}

  MEET_DEVICE void run_step() {
    load();
    const Row row = single_step(*t_.program, s_);
    reservoir_.begin_row(row);
    step(row, 0);
    end_row(row);
    store();
  }

  MEET_DEVICE void run_program(int64_t budget) {
    load();
    Counters& at = counters_;
    for (; at.row < s_.rows; ++at.row, at.row_step = 0) {
      const Row row = t_.program[at.row];
      reservoir_.begin_row(row);
      for (; at.row_step < row.steps && budget > 0; ++at.row_step) {
        budget -= step_work(s_, row, step(row, at.row_step));
      }
      if (at.row_step < row.steps) break;
      end_row(row);
    }
    store();
  }

 private:
  MEET_DEVICE bool owns_channel() const { return warp() < s_.channels; }
  MEET_DEVICE bool speaks_for_channel() const { return owns_channel() && lane() == 0; }

  // This warp's channel.
  MEET_DEVICE float* when_weights() const { return w_.when_weights + warp() * s_.pool_width; }
  MEET_DEVICE float* stored_weights(int readout) const {
    return t_.readouts + (readout * s_.channels + warp()) * s_.pool_width;
  }

  MEET_DEVICE void load() {
    reservoir_.load();
    if (kResident && owns_channel()) {
      warp_copy(when_weights(), stored_weights(kWhen), s_.pool_width);
    }
    if (speaks_for_channel()) w_.mailbox->when[warp()] = t_.outputs[warp()];
    if (thread() == 0) w_.mailbox->spikes_so_far = 0;
    __syncthreads();  // the mailbox is ready, and all have read the counters
  }

  MEET_DEVICE void store() {
    reservoir_.store();
    if (kResident && owns_channel()) {
      warp_copy(stored_weights(kWhen), when_weights(), s_.pool_width);
    }
    if (speaks_for_channel()) t_.outputs[warp()] = w_.mailbox->when[warp()];
    if (thread() == 0) *t_.counters = counters_;
  }

  MEET_DEVICE int step(const Row& row, int64_t row_step) {
    const int64_t clock = counters_.clock++;
    reservoir_.fire(row, clock, row_step);
    __syncthreads();  // the spikes and traces are whole, and all have read the old output

    const int spike_count = reservoir_.deliver(row, clock, row_step);
    counters_.spikes += spike_count;
    counters_.averaged_steps += (row.flags & kAverage) != 0;

    const float* trace = w_.traces + kTrace * s_.pool_width;
    const float output = read(trace, when_weights());
    if (speaks_for_channel()) {
      w_.mailbox->when[warp()] = output;
      if (row.when_at >= 0) t_.when_log[(row.when_at + row_step) * s_.channels + warp()] = output;
    }
    if (row.flags & kLearn) {
      const float error = scaled_error(k_.when_rate, has_bit(row.teacher, warp()), output);
      float* weights = row.flags & kDefer ? stored_weights(kShadow) : when_weights();
      learn(kWhen, weights, trace, error, has_bit(row.gate, warp()));
    }
    __syncthreads();  // the output is whole, and all have read the spikes and traces
    return spike_count;
  }

  MEET_DEVICE float read(const float* activity, const float* weights) const {
    return owns_channel() ? sigmoid(warp_dot(activity, weights, s_.pool_width)) : 0.0f;
  }

  // This warp's row of the gated outer product.
  MEET_DEVICE void learn(int pathway, float* weights, const float* activity, float error,
                         bool gate) {
    float inverse = 0.0f;
    if constexpr (kForce) {
      float* matrix = t_.covariance + int64_t{pathway} * s_.pool_width * s_.pool_width;
      const LeastSquaresUpdate update = update_least_squares(matrix, activity, w_, s_, k_);
      inverse = update.inverse;
      counters_.bounded_updates += update.bounded;
    }
    if (!owns_channel() || !gate) return;
    for (int i = lane(); i < s_.pool_width; i += kWarpSize) {
      weights[i] += error * (kForce ? w_.product[i] * inverse : activity[i]);
    }
  }

  MEET_DEVICE void end_row(const Row& row) {
    if (owns_channel()) {
      float* shadow = stored_weights(kShadow);
      if (has_bit(row.restore, warp())) warp_copy(when_weights(), shadow, s_.pool_width);
      if (row.flags & kMark) warp_copy(shadow, when_weights(), s_.pool_width);
    }
    if (row.flags & kReadIdentity) read_identity(row);
    if (row.what_at >= 0 && owns_channel()) log_trial(row.what_at);
  }

  MEET_DEVICE void read_identity(const Row& row) {
    reservoir_.take_mean(counters_.averaged_steps);
    counters_.averaged_steps = 0;
    __syncthreads();  // the mean is whole

    const float* mean = w_.traces + kTraceSum * s_.pool_width;
    const float output = read(mean, stored_weights(kWhat));
    if (speaks_for_channel()) t_.outputs[kWhat * s_.channels + warp()] = output;
    if (row.flags & kLearnIdentity) {
      const float error = scaled_error(k_.what_rate, has_bit(row.label, warp()), output);
      learn(kWhat, stored_weights(kWhat), mean, error, true);
    }
    __syncthreads();  // all have read the mean
    reservoir_.clear_sum();
  }

  MEET_DEVICE void log_trial(int64_t slot) {
    const int channel = warp(), width = s_.pool_width;
    if (lane() == 0) {
      t_.what_log[slot * s_.channels + channel] = t_.outputs[kWhat * s_.channels + channel];
    }
    if (s_.weight_slots == 0) return;
    float* log = t_.weight_log + (slot * kPathways * s_.channels + channel) * width;
    warp_copy(log + kWhen * s_.channels * width, when_weights(), width);
    warp_copy(log + kWhat * s_.channels * width, stored_weights(kWhat), width);
  }

  const Tensors t_;
  const Shape s_;
  const Constants k_;
  const Workspace w_;
  Reservoir<kResident> reservoir_;
  Counters counters_;
};

// Asking for no more than this lets the compiler use 128 registers a thread, and spill none.
constexpr int kBlocksPerProcessor = 2;

// One step is too short to repay loading the state into registers and shared memory.
template <bool kForce>
__global__ void __launch_bounds__(kThreads, kBlocksPerProcessor) step_kernel(const Batch batch) {
  Simulation<false, kForce>(batch).run_step();
}

template <bool kResident, bool kForce>
__global__ void __launch_bounds__(kThreads, kBlocksPerProcessor)
    persistent_kernel(const Batch batch) {
  Simulation<kResident, kForce>(batch).run_program(batch.budget);
}

struct Launch {
  void (*kernel)(Batch);
  int64_t shared_bytes;
};

inline Launch choose_launch(const Shape& s, bool one_step) {
  constexpr int64_t kSharedOnEveryCard = 48 * 1024;
  if (one_step) return {s.force ? step_kernel<true> : step_kernel<false>, shared_bytes(s, false)};
  if (s.width <= kNeuronsPerSweep && shared_bytes(s, true) <= kSharedOnEveryCard) {
    return {s.force ? persistent_kernel<true, true> : persistent_kernel<true, false>,
            shared_bytes(s, true)};
  }
  return {s.force ? persistent_kernel<false, true> : persistent_kernel<false, false>,
          shared_bytes(s, false)};
}

}  // namespace meetcuda::cuda
