// The layout's numbers by name, for the test that compares them with Python's.
#pragma once

#include <cstddef>
#include <map>
#include <string>

#include "layout.h"

namespace meetcuda {

inline std::map<std::string, int> layout_facts() {
  // clang-format off
#define VALUE(name) {#name, name}
#define PLACE(type, field, unit) {#type "." #field, offsetof(type, field) / sizeof(unit)}
#define ROW(field) PLACE(Row, field, int32_t)
#define COUNTER(field) PLACE(Counters, field, int64_t)
#define CONSTANT(field) PLACE(Constants, field, float)
  return {
      VALUE(kMaxChannels), VALUE(kMaxSignals), VALUE(kMaxCues), VALUE(kNeuronPadding),
      VALUE(kDotLanes), VALUE(kScratchRows), VALUE(kHighByteOffset), VALUE(kCueShift),
      VALUE(kTargetShift), VALUE(kProbeVariables), VALUE(kPathways), VALUE(kA), VALUE(kB),
      VALUE(kC), VALUE(kD), VALUE(kBias), VALUE(kVoltage), VALUE(kRecovery), VALUE(kSynapse),
      VALUE(kSynapseRise), VALUE(kTrace), VALUE(kTraceRise), VALUE(kTraceSum), VALUE(kWhen),
      VALUE(kWhat), VALUE(kShadow), VALUE(kLearn), VALUE(kDefer), VALUE(kAverage), VALUE(kMark),
      VALUE(kReadIdentity), VALUE(kLearnIdentity),
      ROW(steps), ROW(flags), ROW(inputs), ROW(teacher), ROW(gate), ROW(restore), ROW(label),
      ROW(when_at), ROW(what_at), ROW(probe_at),
      COUNTER(clock), COUNTER(row), COUNTER(row_step), COUNTER(averaged_steps), COUNTER(spikes),
      COUNTER(bounded_updates),
      CONSTANT(dt), CONSTANT(rise_keep), CONSTANT(decay_keep), CONSTANT(spike_kick),
      CONSTANT(bank_kick), CONSTANT(noise_sd), CONSTANT(when_rate), CONSTANT(what_rate),
      CONSTANT(forgetting), CONSTANT(growth), CONSTANT(covariance_bound),
  };
#undef VALUE
#undef PLACE
#undef ROW
#undef COUNTER
#undef CONSTANT
  // clang-format on
}

}  // namespace meetcuda
