// Interventions. A row of a program may name a pattern, which gives each neuron a current and may
// silence it.
#pragma once

#include "layout.h"

namespace meetcuda {

// A silenced neuron is held here, at a regular-spiking cell's rest. A current could not do that:
// under strong inhibition Euler's step overshoots, and the cell fires.
constexpr float kSilencedVoltage = -70.0f;

// -1 if the row has none. Only the device may have seen the number, so it is checked here.
static MEET_INLINE int pattern_of(const Tensors& t, const Shape& s, int64_t row_index) {
  const int pattern = s.patterns > 0 ? t.row_patterns[row_index] : -1;
  return pattern >= 0 && pattern < s.patterns ? pattern : -1;
}

// Added to the drive after the bias, the row's inputs and `current`, and before the signals.
static MEET_INLINE const float* currents_of(const Tensors& t, const Shape& s, int pattern) {
  return t.pattern_currents + int64_t{pattern} * s.width;
}

// These take kSilencedVoltage after `integrate` and before the threshold. Their recovery goes on.
static MEET_INLINE const uint8_t* silenced_of(const Tensors& t, const Shape& s, int pattern) {
  return t.pattern_silenced + int64_t{pattern} * s.width;
}

}  // namespace meetcuda
