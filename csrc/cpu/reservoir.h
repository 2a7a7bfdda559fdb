// Steps 1 to 4 of the model: input, neuron update, spike detection, filter and spike delivery.
#pragma once

#include "../noise.h"
#include "vectors.h"

namespace meetcuda::cpu {
namespace {

class Reservoir {
 public:
  Reservoir(const Tensors& tensors, const Shape& shape)
      : t_(tensors),
        s_(shape),
        drive_(tensors.scratch + kDrive * shape.width),
        spikes_(reinterpret_cast<int32_t*>(tensors.scratch + kSpikes * shape.width)) {}

  // The input that holds for a whole row is summed once.
  void begin_row(const Row& row) {
    copy(drive_, cell(kBias), s_.width);
    for (int input = 0; input < s_.inputs; ++input) {
      if (!has_bit(row.inputs, input)) continue;
      add_scaled(drive_, t_.input_weights + input * s_.width, 1.0f, s_.width);
    }
    if (s_.has_current) add_scaled(drive_, t_.current, 1.0f, s_.width);
  }

  // Returns the number of spikes.
  int step(int64_t clock, bool average) {
    const uint64_t key = step_key(*t_.noise_key, clock);
    if (t_.constants->noise_sd > 0) {
      update_neurons<true, 0>(key);
    } else if (s_.channels == 2) {
      update_neurons<false, 2>(key);
    } else {
      update_neurons<false, 0>(key);
    }
    reset_spikers();
    filter_pool(average);
    deliver_spikes();
    return spike_count_;
  }

  void record(int64_t at) const {
    if (s_.spike_steps > 0) {
      uint8_t* line = t_.spike_log + at * s_.width;
      __builtin_memset(line, 0, s_.width);
      for (int i = 0; i < spike_count_; ++i) line[spikes_[i]] = 1;
    }
    if (s_.probe_steps == 0) return;
    for (int i = 0; i < s_.width; ++i) {
      const int column = t_.probe_columns[i];
      if (column < 0 || column >= s_.probes) continue;
      for (int variable = 0; variable < kProbeVariables; ++variable) {
        t_.probe_log[(at * kProbeVariables + variable) * s_.probes + column] = neuron(variable)[i];
      }
    }
  }

 private:
  const float* cell(int row) const { return t_.cells + row * s_.width; }
  float* neuron(int row) const { return t_.neurons + row * s_.width; }

  // kChannels is the channel count where it is worth unrolling for, else 0.
  template <bool kNoisy, int kChannels>
  void update_neurons(uint64_t key) {
    const Constants k = *t_.constants;
    const int width = s_.width, channels = kChannels ? kChannels : s_.channels;
    float output[kMaxChannels];
    for (int c = 0; c < channels; ++c) output[c] = t_.outputs[c];
    float *voltage = neuron(kVoltage), *recovery = neuron(kRecovery);
    const float *synapse = neuron(kSynapse), *a = cell(kA), *b = cell(kB);
    const float *drive = drive_, *feedback = t_.feedback;

    int count = 0;
    for (int first = 0; first < width; first += 64) {
      uint64_t fired = 0;
#pragma GCC unroll 4
      for (int offset = 0; offset < 64; offset += kLanes) {
        const int i = first + offset;
        Floats input = load(synapse + i) + load(drive + i);
        if constexpr (kNoisy) input += noise<Vector>(key, counting_from(i), s_, k.noise_sd);
        for (int c = 0; c < channels; ++c) input += output[c] * load(feedback + c * width + i);
        Floats v = load(voltage + i), u = load(recovery + i);
        integrate(v, u, load(a + i), load(b + i), input, k.dt);
        store(voltage + i, v);
        store(recovery + i, u);
        fired |= uint64_t{at_least(v, kSpikeThreshold)} << offset;
      }
      for (; fired; fired &= fired - 1) spikes_[count++] = first + __builtin_ctzll(fired);
    }
    spike_count_ = count;
  }

  // Few neurons spike, so this keeps c and d out of the main loop and out of the cache.
  void reset_spikers() {
    for (int n = 0; n < spike_count_; ++n) {
      const int i = spikes_[n];
      neuron(kVoltage)[i] = cell(kC)[i];
      neuron(kRecovery)[i] += cell(kD)[i];
    }
  }

  void filter_pool(bool average) {
    const Constants k = *t_.constants;
    float* trace = t_.traces + kTrace * s_.pool_width;
    float* rise = t_.traces + kTraceRise * s_.pool_width;
    float* sum = t_.traces + kTraceSum * s_.pool_width;
    for (int i = 0; i < s_.pool_width; i += kLanes) {
      Floats r = load(trace + i), h = load(rise + i);
      decay<Vector>(r, h, k);
      store(trace + i, r);
      store(rise + i, h);
      if (average) store(sum + i, load(sum + i) + r);
    }
    for (int n = 0; n < spike_count_ && spikes_[n] < s_.pool_size; ++n) {
      rise[spikes_[n]] += k.spike_kick;
    }
  }

  // Sums the spikers' rows a tile at a time, in registers. Integer sums are exact, so spike
  // order cannot change the result.
  void deliver_spikes() {
    constexpr int kTile = 8;
    const Constants k = *t_.constants;
    const int64_t width = s_.width;
    float *synapse = neuron(kSynapse), *rise = neuron(kSynapseRise);
    for (int first = 0; first < width; first += kTile * kLanes) {
      Ints sums[kTile] = {};
      for (int n = 0; n < spike_count_; ++n) {
        const int16_t* weights = t_.weights + spikes_[n] * width + first;
#pragma GCC unroll 8
        for (int j = 0; j < kTile; ++j) sums[j] += widen(weights + j * kLanes);
      }
#pragma GCC unroll 8
      for (int j = 0; j < kTile; ++j) {
        const int i = first + j * kLanes;
        Floats r = load(synapse + i), h = load(rise + i);
        decay<Vector>(r, h, k);
        store(synapse + i, r);
        store(rise + i, h + k.synapse_kick * __builtin_convertvector(sums[j], Floats));
      }
    }
  }

  const Tensors t_;
  const Shape s_;
  float* const drive_;
  int32_t* const spikes_;  // in ascending order
  int spike_count_ = 0;
};

}  // namespace
}  // namespace meetcuda::cpu
