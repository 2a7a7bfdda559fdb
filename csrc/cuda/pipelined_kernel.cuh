// The pipelined kernel and the step kernel: which shapes they serve, and which warp does what.
#pragma once

#include "pipeline.cuh"

namespace meetcuda::cuda {

constexpr int kQuadsOfSynapses = 2;
constexpr int kPlainChannels = 2;

// A block has the synapses' warps first, then one for each channel, and then the neurons'.
static constexpr MEET_INLINE int synapse_warps(int width) {
  return (width / kNeuronsPerWarp + kQuadsOfSynapses - 1) / kQuadsOfSynapses;
}
static constexpr MEET_INLINE int pipeline_threads(int width, int channels) {
  return (synapse_warps(width) + channels + width / kNeuronsPerWarp) * kWarpSize;
}

inline bool fits_pipeline(const Shape& s) { return !s.sparse && s.width <= kMaxPipelinedWidth; }

// What MEET needs for two events when it records nothing. Its variant is compiled without the rest.
inline bool is_plain(const Shape& s) {
  const int extras =
      s.signals | s.patterns | s.spike_steps | s.probe_steps | s.trace_bins | s.count_bins;
  return extras == 0 && s.planes == 1 && s.channels <= kPlainChannels &&
         s.pool_width <= kMediumPool;
}

template <bool kGeneral>
MEET_DEVICE Batch known_to_pipeline(Batch batch) {
  Shape& s = batch.shape;
  s.sparse = s.force = 0;
  if constexpr (!kGeneral) {
    s.signals = s.patterns = s.spike_steps = s.probe_steps = s.trace_bins = s.count_bins = 0;
    s.planes = 1;
    s.channels = least(s.channels, kPlainChannels);
  }
  return batch;
}

// Calls `run` with this warp's Pipeline. `holds_weights` puts a channel's weights in registers.
template <int kBurst, class Run>
MEET_DEVICE void in_own_role(const Batch& batch, bool holds_weights, Run run) {
  const Tensors t = member(batch, blockIdx.x);
  const Shape& s = batch.shape;
  using Wide = Synapses<kQuadsOfSynapses, kBurst>;
  const Constants k = *t.constants;
  const int threads = pipeline_threads(s.width, s.channels);
  const int warp = warp_in_block(), channel = warp - synapse_warps(s.width);
  if (warp * kWarpSize >= threads) return;
  if (channel < 0) {
    run(Pipeline<kSynapses, Wide, Channel<kInPlace>>(warp, threads, t, s, k));
  } else if (channel >= s.channels) {
    run(Pipeline<kNeurons, Wide, Channel<kInPlace>>(channel - s.channels, threads, t, s, k));
  } else if (holds_weights) {
    run(Pipeline<kChannel, Wide, Channel<kMediumPool>>(channel, threads, t, s, k));
  } else {
    run(Pipeline<kChannel, Wide, Channel<kInPlace>>(channel, threads, t, s, k));
  }
}

__global__ void __launch_bounds__(pipeline_threads(kMaxPipelinedWidth, kPlainChannels), 1)
    pipelined_kernel(const Batch given) {
  const Batch batch = known_to_pipeline<false>(given);
  in_own_role<kMaxRequest>(batch, true,
                           [&](auto&& pipeline) { pipeline.run_program(batch.budget); });
}

// Logs and signals need more registers than so many warps can have, so here each takes every role.
__global__ void __launch_bounds__(kThreads, 1) pipelined_general_kernel(const Batch given) {
  const Batch batch = known_to_pipeline<true>(given);
  const Tensors t = member(batch, blockIdx.x);
  const Constants k = *t.constants;
  EveryRole<kLargePool, kMaxRequest>(warp_in_block(), kThreads, t, batch.shape, k)
      .run_program(batch.budget);
}

// The roles shorten a single step too, for each loads its own state at once.
__global__ void __launch_bounds__(pipeline_threads(kMaxPipelinedWidth, kMaxChannels), 1)
    step_kernel(const Batch given) {
  const bool holds_weights = given.shape.pool_width <= kMediumPool;
  in_own_role<kMaxRequest / 2>(known_to_pipeline<true>(given), holds_weights,
                               [](auto&& pipeline) { pipeline.run_step(); });
}

inline Launch<Batch> pipelined_launch(const Shape& s, bool one_step) {
  const int threads = pipeline_threads(s.width, s.channels);
  if (one_step) return {"step", step_kernel, threads, Slots::bytes(s)};
  if (is_plain(s)) return {"pipelined", pipelined_kernel, threads, Slots::bytes(s)};
  return {"pipelined", pipelined_general_kernel, kThreads, Slots::bytes(s)};
}

}  // namespace meetcuda::cuda
