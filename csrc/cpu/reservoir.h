// Steps 1 to 4 of the model: input, neuron update, spike detection, filter and spike delivery.
#pragma once

#include "../noise.h"
#include "crew.h"
#include "delivery.h"
#include "drive.h"
#include "silence.h"

namespace meetcuda::cpu {
namespace {

class Reservoir {
 public:
  Reservoir(const Tensors& tensors, const Shape& shape, Crew* crew)
      : t_(tensors),
        s_(shape),
        crew_(shape.sparse ? nullptr : crew),
        delivery_(tensors, shape),
        drive_(tensors, shape),
        spikes_(reinterpret_cast<int32_t*>(tensors.scratch + kSpikes * shape.width)) {
    find_fed_range();
  }

  void begin_row(const Row& row, int pattern) {
    drive_.begin_row(row, pattern);
    silence_.choose(pattern < 0 ? nullptr : silenced_of(t_, s_, pattern), s_.width);
  }

  // Returns the number of spikes. `at` is the step's place in the signals.
  int step(int64_t clock, int at, bool average) {
    drive_.update(at);
    if (crew_) {
      // A thread keeps to one range of neurons, so that little but spikes passes between caches.
      in_ranges([=, this](int begin, int end) {
        delivery_.sum_columns(begin, end);
        update_neurons(clock, begin, end);
        reset_fired(begin, end);
      });
    } else {
      update_neurons(clock, 0, s_.width);
    }
    list_spikes();
    decay_pool();
    if (is_flush_step(clock)) {
      flush_all(neuron(kSynapse), 2 * s_.width);
      flush_all(t_.traces, 2 * s_.pool_width);
    }
    if (average) add_scaled(trace(kTraceSum), trace(kTrace), 1.0f, s_.pool_width);
    kick_pool();
    if (crew_) {
      delivery_.announce(spikes_, spike_count_);
    } else {
      for (int n = 0, count = spike_count_; n < count; ++n) reset(spikes_[n]);
      delivery_.deliver(spikes_, spike_count_);
    }
    return spike_count_;
  }

  // Brings the state up to date with the last step's spikes.
  void settle() {
    if (crew_) in_ranges([this](int begin, int end) { delivery_.sum_columns(begin, end); });
    delivery_.settle();
  }

  void add_to_bin(int64_t bin) const {
    if (s_.trace_bins > 0) {
      add_scaled(t_.trace_log + bin * s_.pool_width, trace(kTrace), 1.0f, s_.pool_width);
    }
    if (s_.count_bins == 0) return;
    for (int i = 0; i < spike_count_; ++i) t_.count_log[bin * s_.width + spikes_[i]] += 1.0f;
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
  // Neurons are updated at least a byte of spike bits at a time.
  static constexpr int kStride = kLanes < 8 ? 8 : kLanes;
  using LaneBits = std::conditional_t<kStride == 8, uint8_t, uint16_t>;

  const float* cell(int row) const { return t_.cells + row * s_.width; }
  float* neuron(int row) const { return t_.neurons + row * s_.width; }
  float* trace(int row) const { return t_.traces + row * s_.pool_width; }

  // Feedback is sparse, and a drawn network keeps the neurons that get any side by side. Adding
  // the zeros outside that range would change nothing.
  void find_fed_range() {
    fed_end_ = s_.width;
    while (fed_begin_ < fed_end_ && !is_fed(fed_begin_)) fed_begin_ += kStride;
    while (fed_begin_ < fed_end_ && !is_fed(fed_end_ - kStride)) fed_end_ -= kStride;
  }

  bool is_fed(int first) const {
    Uints bits = {};
    for (int c = 0; c < s_.channels; ++c) {
      for (int i = first; i < first + kStride; i += kLanes) {
        bits |= load<Uints>(t_.feedback + c * s_.width + i);
      }
    }
    // Without its sign, any number but zero is a positive integer.
    return at_least(to_floats(bit_cast<Ints>(bits & 0x7fffffffu)), 1.0f) != 0;
  }

  // Calls work(begin, end) for one range of neurons on each of the crew's threads.
  template <class Work>
  void in_ranges(Work work) {
    struct Job {
      Work work;
      int tiles, parts;
      static void do_part(void* job, int part) {
        auto& [work, tiles, parts] = *static_cast<Job*>(job);
        work(tiles * part / parts * kNeuronPadding, tiles * (part + 1) / parts * kNeuronPadding);
      }
    } job{work, s_.width / kNeuronPadding, crew_->threads()};
    crew_->share_briefly(Job::do_part, &job);
  }

  // The one pass over the neurons. kUsual compiles in the paper's two channels and 1 ms step.
  void update_neurons(int64_t clock, int begin, int end) {
    if (t_.constants->noise_sd > 0) {
      update_neurons<true, false>(clock, begin, end);
    } else if (s_.channels == 2 && t_.constants->dt == 1.0f) {
      update_neurons<false, true>(clock, begin, end);
    } else {
      update_neurons<false, false>(clock, begin, end);
    }
    silence_.hold(neuron(kVoltage), fired_, begin, end);
  }

  template <bool kNoisy, bool kUsual>
  void update_neurons(int64_t clock, int begin, int end) {
    const int fed_begin = least(fed_begin_ < begin ? begin : fed_begin_, end);
    const int fed_end = least(fed_end_ < begin ? begin : fed_end_, end);
    update_range<kNoisy, kUsual, false>(clock, begin, fed_begin);
    update_range<kNoisy, kUsual, true>(clock, fed_begin, fed_end);
    update_range<kNoisy, kUsual, false>(clock, fed_end, end);
  }

  template <bool kNoisy, bool kUsual, bool kFed>
  __attribute__((noinline)) void update_range(int64_t clock, int64_t begin, int64_t end) {
    Constants k = *t_.constants;
    if constexpr (kUsual) k.dt = 1.0f;
    const int64_t width = s_.width;
    const int channels = kFed ? (kUsual ? 2 : s_.channels) : 0;
    const uint64_t key = step_key(*t_.noise_key, clock);
    float output[kMaxChannels];
    for (int c = 0; c < channels; ++c) output[c] = t_.outputs[c];
    float *voltage = neuron(kVoltage), *recovery = neuron(kRecovery);
    float *synapse = neuron(kSynapse), *rise = neuron(kSynapseRise);
    const float *a = cell(kA), *b = cell(kB), *drive = drive_.values(), *feedback = t_.feedback;
    const Delivery::Owed owed = delivery_.owed();

    // One bit a neuron. x86 and ARM store these in the order that list_spikes reads them.
    LaneBits* fired = reinterpret_cast<LaneBits*>(fired_ + begin / 8);
#pragma GCC unroll 2
    for (int64_t first = begin; first < end; first += kStride) {
      uint32_t bits = 0;
      for (int64_t i = first; i < first + kStride; i += kLanes) {
        Floats r = load(synapse + i), h = load(rise + i) + owed.at(i, k);
        Floats input = r + load(drive + i);
        if constexpr (kNoisy) input += noise<Vector>(key, counting_from(i), s_, k.noise_sd);
        for (int c = 0; c < channels; ++c) input += output[c] * load(feedback + c * width + i);
        Floats v = load(voltage + i), u = load(recovery + i);
        integrate(v, u, load(a + i), load(b + i), input, k.dt);
        decay(r, h, k);
        store(voltage + i, v);
        store(recovery + i, u);
        store(synapse + i, r);
        store(rise + i, h);
        bits |= at_least(v, kSpikeThreshold) << (i - first);
      }
      *fired++ = bits;
    }
  }

  // Most words hold three spikes or fewer. Writing three whatever the count, and then moving on
  // by the true count, spares a mispredicted branch for each word.
  void list_spikes() {
    constexpr uint64_t kTop = uint64_t{1} << 63;  // ctz is undefined for 0
    int32_t* next = spikes_;
    for (int first = 0, width = s_.width; first < width; first += 64) {
      uint64_t fired = load<uint64_t>(fired_ + first / 8);
      int32_t* const end = next + __builtin_popcountll(fired);
      for (int n = 0; n < 3; ++n, fired &= fired - 1)
        *next++ = first + __builtin_ctzll(fired | kTop);
      for (; fired; fired &= fired - 1) *next++ = first + __builtin_ctzll(fired);
      next = end;
    }
    spike_count_ = next - spikes_;
  }

  void decay_pool() {
    const Constants k = *t_.constants;
    float *traces = trace(kTrace), *rise = trace(kTraceRise);
    for (int i = 0; i < s_.pool_width; i += kLanes) {
      Floats r = load(traces + i), h = load(rise + i);
      decay(r, h, k);
      store(traces + i, r);
      store(rise + i, h);
    }
  }

  static void flush_all(float* values, int length) {
    for (int i = 0; i < length; i += kLanes) store(values + i, flush<Vector>(load(values + i)));
  }

  // Few neurons spike, so this keeps c and d out of the main loop and out of the cache.
  MEET_INLINE void reset(int i) {
    neuron(kVoltage)[i] = cell(kC)[i];
    neuron(kRecovery)[i] += cell(kD)[i];
  }

  void reset_fired(int begin, int end) {
    for (int first = begin; first < end; first += 64) {
      for (uint64_t fired = load<uint64_t>(fired_ + first / 8); fired; fired &= fired - 1)
        reset(first + __builtin_ctzll(fired));
    }
  }

  void kick_pool() {
    const float kick = t_.constants->spike_kick;
    float* rise = trace(kTraceRise);
    for (int n = 0; n < spike_count_ && spikes_[n] < s_.pool_size; ++n) rise[spikes_[n]] += kick;
  }

  const Tensors t_;
  const Shape s_;
  Crew* const crew_;
  Delivery delivery_;
  Drive drive_;
  Silence silence_;
  int32_t* const spikes_;  // in ascending order
  int spike_count_ = 0, fed_begin_ = 0, fed_end_ = 0;
  alignas(8) uint8_t fired_[kMaxWidth / 8];
};

}  // namespace
}  // namespace meetcuda::cpu
