// Writes one step of one quad to the logs that the call has.
#pragma once

#include "cells.cuh"

namespace meetcuda::cuda {

MEET_DEVICE void log_spikes(Flags fired, const Tensors& t, const Shape& s, const Row& row,
                            int row_step, int first) {
  if (s.spike_steps > 0 && row.probe_at >= 0) {
    Quad<uint8_t> bytes;
    for (int j = 0; j < kQuad; ++j) bytes.at[j] = fired.at[j];
    quad(t.spike_log + (int64_t{row.probe_at} + row_step) * s.width + first) = bytes;
  }
  if (s.count_bins > 0 && row.when_at >= 0) {
    const int64_t bin = signal_step(row, row_step) / s.bin;
    for (int j = 0; j < kQuad; ++j) {
      if (fired.at[j]) t.count_log[bin * s.width + first + j] += 1.0f;
    }
  }
}

MEET_DEVICE void log_trace(Floats trace, const Tensors& t, const Shape& s, const Row& row,
                           int row_step, int first) {
  if (s.trace_bins == 0 || row.when_at < 0) return;
  const int64_t bin = signal_step(row, row_step) / s.bin;
  add(quad(t.trace_log + bin * s.pool_width + first), trace);
}

MEET_DEVICE void log_probes(Neuron variable, Floats values, const Tensors& t, const Shape& s,
                            const Row& row, int row_step, int first) {
  if (s.probe_steps == 0 || row.probe_at < 0) return;
  const int64_t line = (int64_t{row.probe_at} + row_step) * kProbeVariables + variable;
  const Quad<int32_t> columns = quad(t.probe_columns + first);
  for (int j = 0; j < kQuad; ++j) {
    const int column = columns.at[j];
    if (column >= 0 && column < s.probes) t.probe_log[line * s.probes + column] = values.at[j];
  }
}

}  // namespace meetcuda::cuda
