// Trains and tests many readouts of any width, each in a warp of its own and in its tensor.
//
// A lane keeps to its own weights and its own steps of the output, so there is no barrier.
#pragma once

#include "../readouts.h"
#include "block.cuh"

namespace meetcuda::cuda {

MEET_DEVICE void read_all(const Readouts& r, const float* traces, const float* weights,
                          float* outputs) {
  for (int step = 0; step < r.steps; ++step, traces += r.pool_width) {
    const float output = sigmoid(warp_dot(traces, weights, r.pool_width));
    if (lane() == step % kWarpSize) outputs[step] = output;
  }
}

// Deferred changes leave the trial's outputs alone, so those are all read first.
MEET_DEVICE void train(const Readouts& r, const float* traces, Span span, Teaching teaching,
                       float rate, float* weights, float* outputs) {
  if (r.deferred) read_all(r, traces, weights, outputs);
  for (int step = 0; step < r.steps; ++step, traces += r.pool_width) {
    const int owner = step % kWarpSize;
    const float output =
        r.deferred ? __shfl_sync(kWholeWarp, lane() == owner ? outputs[step] : 0.0f, owner)
                   : sigmoid(warp_dot(traces, weights, r.pool_width));
    const float error =
        error_at(step, span.onset, span.offset, teaching.teacher, teaching.gate_before,
                 teaching.gate_during, teaching.gate_after, rate, output);
    for (int i = lane(); i < r.pool_width; i += kWarpSize) weights[i] += error * traces[i];
  }
}

__global__ void __launch_bounds__(kThreads) strided_readouts_kernel(const Readouts r) {
  const int64_t readout = int64_t{blockIdx.x} * kWarps + threadIdx.x / kWarpSize;
  if (readout >= r.count) return;
  for (int trial = 0; trial < r.trials; ++trial) {
    const int64_t at = readout * r.trials + trial;
    const Span span = r.spans[at];
    float *weights = weights_of(r, readout, span), *outputs = r.outputs + at * r.steps;
    if (!weights) continue;
    if (const Teaching teaching = r.teaching[at]; learns(teaching)) {
      train(r, traces_of(r, trial, kTraining), span, teaching, r.rates[readout], weights, outputs);
    }
    read_all(r, traces_of(r, trial, kTest), weights, outputs);
  }
}

inline Launch<Readouts> strided_readouts_launch() {
  return {"strided", strided_readouts_kernel, kThreads, 0};
}

}  // namespace meetcuda::cuda
