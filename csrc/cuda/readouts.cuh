// Trains and tests many readouts over one reservoir's traces, each in the registers of one warp.
#pragma once

#include "pool_vector.cuh"
#include "strided_readouts.cuh"

namespace meetcuda::cuda {

// One readout in one trial. Each step's trace is loaded while the one before it is used.
template <int kCapacity>
class HeldReadout {
 public:
  MEET_DEVICE HeldReadout(const Readouts& r, const float* weights) : r_(r) {
    weights_.load(weights, width());
  }

  MEET_DEVICE void store(float* weights) const { weights_.store(weights, width()); }

  // Deferred changes go to the weights all the same, and the outputs come from a copy.
  MEET_DEVICE void train(const float* traces, Span span, Teaching teaching, float rate) {
    const Vector before = weights_;
    const auto learn = [&](const Vector& trace, int step) {
      const float logit =
          warp_total_in_two_rounds(r_.deferred ? share(trace, before) : share(trace, weights_));
      const float error =
          error_at(step, span.onset, span.offset, teaching.teacher, teaching.gate_before,
                   teaching.gate_during, teaching.gate_after, rate, sigmoid(logit));
      Vector::for_entries(kCapacity, [&](int n) { weights_[n] += error * trace[n]; });
    };
    Vector even = fetch(traces, 0);
#pragma unroll 1
    for (int step = 0; step < r_.steps; step += 2) {
      const Vector odd = fetch(traces, step + 1);
      learn(even, step);
      even = fetch(traces, step + 2);
      if (step + 1 < r_.steps) learn(odd, step + 1);
    }
  }

  // These steps do not wait for one another, so several share their shuffles and a sigmoid.
  MEET_DEVICE void test(const float* traces, float* outputs) const {
    constexpr int kTogether = 4, kLanesEach = kWarpSize / kTogether;
#pragma unroll 1
    for (int first = 0; first < r_.steps; first += kTogether) {
      float sums[kTogether];
#pragma unroll
      for (int n = 0; n < kTogether; ++n) sums[n] = share(fetch(traces, first + n), weights_);
      const float output = sigmoid(warp_totals(sums));
      const int step = first + lane() / kLanesEach;
      if (lane() % kLanesEach == 0 && step < r_.steps) outputs[step] = output;
    }
  }

 private:
  using Vector = PoolVector<kCapacity>;

  // The compiler is told that a medium pool fills a small one's entries.
  MEET_DEVICE int width() const {
    return kCapacity == kSmallPool || r_.pool_width > kSmallPool ? r_.pool_width : kSmallPool;
  }

  // Past the trial's end, it gives the last step again.
  MEET_DEVICE Vector fetch(const float* traces, int step) const {
    Vector trace;
    trace.load(traces + int64_t{least(step, r_.steps - 1)} * r_.pool_width, width());
    return trace;
  }

  // This lane's share of a dot product.
  MEET_DEVICE static float share(const Vector& trace, const Vector& weights) {
    float sum = 0.0f;
    Vector::for_entries(kCapacity, [&](int n) { sum += trace[n] * weights[n]; });
    return sum;
  }

  const Readouts r_;
  Vector weights_;
};

template <int kCapacity>
MEET_DEVICE void run_trials(const Readouts& r, int64_t readout) {
  for (int trial = 0; trial < r.trials; ++trial) {
    const int64_t at = readout * r.trials + trial;
    const Span span = r.spans[at];
    float* weights = weights_of(r, readout, span);
    if (!weights) continue;
    HeldReadout<kCapacity> held(r, weights);
    if (const Teaching teaching = r.teaching[at]; learns(teaching)) {
      held.train(traces_of(r, trial, kTraining), span, teaching, r.rates[readout]);
      held.store(weights);
    }
    held.test(traces_of(r, trial, kTest), r.outputs + at * r.steps);
  }
}

__global__ void __launch_bounds__(kThreads, 2) readouts_kernel(const Readouts r) {
  const int64_t readout = int64_t{blockIdx.x} * kWarps + warp_in_block();
  if (readout >= r.count) return;
  if (r.pool_width <= kSmallPool) {
    run_trials<kSmallPool>(r, readout);
  } else {
    run_trials<kMediumPool>(r, readout);
  }
}

inline Launch<Readouts> choose_readouts_launch(const Readouts& r) {
  if (r.pool_width > kMediumPool) return strided_readouts_launch();
  return {"readouts", readouts_kernel, kThreads, 0};
}

}  // namespace meetcuda::cuda
