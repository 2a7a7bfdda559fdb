// Many readouts over one reservoir's traces: the memory that Python and the kernels share.
//
// A readout here is one channel. Nothing feeds back, so each learns on its own, with the same
// arithmetic in the same order as in a full run.
#pragma once

#include "arithmetic.h"

namespace meetcuda {

// A trial has a training phase, and then a test phase in which nothing learns.
enum Phase { kTraining, kTest, kPhases };

// A readout whose cue has no weights sits the trial out. No other value is used as an offset.
struct Span {
  int32_t cue;
  int32_t onset, offset;  // the teacher's window, in steps
};

struct Teaching {
  float teacher;  // within the window; it is 0 outside
  float gate_before, gate_during, gate_after;
};

struct Readouts {
  const float* traces;       // (trials, kPhases, steps, pool_width)
  const Span* spans;         // (count, trials)
  const Teaching* teaching;  // (count, trials)
  const float* rates;        // (count)
  float* weights;            // (count, cues, pool_width)
  float* outputs;            // (count, trials, steps), of the test phase
  int count, trials, steps, pool_width, cues;
  int deferred;  // 1 if a trial's changes apply only at its end
};

static MEET_INLINE const float* traces_of(const Readouts& r, int trial, Phase phase) {
  return r.traces + (int64_t{trial} * kPhases + phase) * r.steps * r.pool_width;
}

// Null if the readout sits this trial out.
static MEET_INLINE float* weights_of(const Readouts& r, int64_t readout, const Span& span) {
  if (span.cue < 0 || span.cue >= r.cues) return nullptr;
  return r.weights + (readout * r.cues + span.cue) * r.pool_width;
}

static MEET_INLINE bool learns(const Teaching& l) {
  return l.gate_before != 0.0f || l.gate_during != 0.0f || l.gate_after != 0.0f;
}

// The last factor of a step's update. I is an integer, or a vector of them.
template <class F, class I>
static MEET_INLINE F error_at(I step, I onset, I offset, F teacher, F before, F during, F after,
                              F rate, F output) {
  const F target = step < onset ? F{} : (step < offset ? teacher : F{});
  return scaled_error(rate, target, output,
                      step < onset ? before : (step < offset ? during : after));
}

}  // namespace meetcuda
