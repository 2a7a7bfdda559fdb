// The kernels that serve any shape: strided, with one block a network, and spread, with many.
#pragma once

#include "simulation.cuh"

namespace meetcuda::cuda {

// Whether a call uses signals, several cues, linear readouts, patterns or sparse synapses. A plain
// run of MEET does not, and two blocks fit on a multiprocessor if it is compiled without them.
inline bool is_general(const Shape& s) {
  return s.sparse || s.cues > 1 || s.linear || s.signals > 0 || s.teacher_given || s.gate_given ||
         s.trace_bins > 0 || s.count_bins > 0 || s.patterns > 0;
}

template <Style kStyle, Learning kLearning, bool kGeneral>
MEET_DEVICE void simulate(Batch batch, bool one_step) {
  Shape& s = batch.shape;
  if constexpr (!kGeneral) {
    s.cues = 1;
    s.sparse = s.linear = s.signals = s.teacher_given = s.gate_given = 0;
    s.trace_bins = s.count_bins = s.patterns = 0;
  }
  const Team<kStyle> team(batch.size);
  const Tensors t = member(batch, team.network());
  const Constants k = *t.constants;
  Simulation<kStyle, kLearning> simulation(team, t, s, k);
  if (one_step) {
    simulation.run_step();
  } else {
    simulation.run_program(batch.budget);
  }
}

template <Learning kLearning, bool kGeneral>
__global__ void __launch_bounds__(kThreads, kGeneral ? 1 : 2) strided_kernel(const Batch batch) {
  simulate<kStrided, kLearning, kGeneral>(batch, false);
}

template <Learning kLearning>
__global__ void __launch_bounds__(kThreads, 2) strided_step_kernel(const Batch batch) {
  simulate<kStrided, kLearning, true>(batch, true);
}

template <Learning kLearning>
__global__ void __launch_bounds__(kThreads, 1) spread_kernel(const Batch batch) {
  simulate<kSpread, kLearning, true>(batch, false);
}

inline Launch<Batch> strided_launch(const Shape& s, bool one_step) {
  const auto general = s.force ? strided_kernel<kForce, true> : strided_kernel<kHebbian, true>;
  const auto plain = s.force ? strided_kernel<kForce, false> : strided_kernel<kHebbian, false>;
  const auto step = s.force ? strided_step_kernel<kForce> : strided_step_kernel<kHebbian>;
  return {"strided", one_step ? step : (is_general(s) ? general : plain), kThreads,
          sizeof(Mailbox)};
}

inline Launch<Batch> spread_launch(const Shape& s) {
  return {"spread", s.force ? spread_kernel<kForce> : spread_kernel<kHebbian>, kThreads,
          sizeof(Mailbox)};
}

}  // namespace meetcuda::cuda
