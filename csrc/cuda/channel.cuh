// Steps 5 and 6 of the model for one channel, by one warp: the readouts and their gated updates.
#pragma once

#include "pool_vector.cuh"

namespace meetcuda::cuda {

// What a step teaches one channel. A gate of zero teaches nothing.
struct Lesson {
  float gate, target;
};

// Whether FORCE changes a matrix in this row.
MEET_DEVICE bool uses_covariance(const Row& row, const Shape& s) {
  return s.force && (row.flags & (kLearn | kLearnIdentity));
}

// The timing weights and their shadow lie in registers from load() to store(), unless kCapacity is
// kInPlace. A trace must then be padded with zeros to that capacity.
template <int kCapacity>
class Channel {
 public:
  MEET_DEVICE Channel(int index, const Tensors& t, const Shape& s, const Constants& k)
      : index_(index), t_(t), s_(s), k_(k) {}

  MEET_DEVICE void load(int cue) {
    cue_ = cue;
    weights_.load(stored(kWhen), s_.pool_width);
    shadow_.load(stored(kShadow), s_.pool_width);
  }

  MEET_DEVICE void store() const {
    weights_.store(stored(kWhen), s_.pool_width);
    shadow_.store(stored(kShadow), s_.pool_width);
  }

  MEET_DEVICE void begin_row(const Row& row) {
    if (s_.cues == 1 || cue_of(row) == cue_) return;
    store();
    load(cue_of(row));
  }

  MEET_DEVICE Lesson lesson(const Row& row, int at) const {
    const auto lesson_at = [&](int place) {
      const float gate = row.flags & kLearn ? gate_at(t_, s_, row, place, index_) : 0.0f;
      return Lesson{gate, teacher_at(t_, s_, row, place, index_)};
    };
    // Without signals, the compiler works it out once for the row.
    if ((s_.gate_given || s_.teacher_given) && (row.flags & kLearn)) return lesson_at(at);
    return lesson_at(-1);
  }

  MEET_DEVICE float read_timing(const float* trace) const {
    float sum = 0.0f;
    for_entries([&](int n) { sum += trace[n * kWarpSize + lane()] * weights_[n]; });
    const float logit = warp_total_in_two_rounds(sum);
    const float squashed = sigmoid(logit);
    return s_.linear ? logit : squashed;
  }

  MEET_DEVICE void log_timing(int at, float output) const {
    if (at >= 0 && lane() == 0) t_.when_log[int64_t{at} * s_.channels + index_] = output;
  }

  MEET_DEVICE void learn_timing(const Row& row, Lesson lesson, float output, Direction along) {
    if (lesson.gate == 0.0f) return;
    const float error = scaled_error(k_.when_rate, lesson.target, output, lesson.gate);
    if (row.flags & kDefer) {
      for_entries([&](int n) { shadow_[n] += change(error, along, n); });
    } else {
      for_entries([&](int n) { weights_[n] += change(error, along, n); });
    }
  }

  MEET_DEVICE void end_row(const Row& row) {
    if (has_bit(row.restore, index_)) for_entries([&](int n) { weights_[n] = shadow_[n]; });
    if (row.flags & kMark) for_entries([&](int n) { shadow_[n] = weights_[n]; });
  }

  MEET_DEVICE float read_identity(const float* mean) const {
    const float output = sigmoid(warp_dot(mean, stored(kWhat), s_.pool_width));
    if (lane() == 0) t_.outputs[kWhat * s_.channels + index_] = output;
    return output;
  }

  MEET_DEVICE void learn_identity(const Row& row, float output, Direction along) const {
    const float error = scaled_error<float>(k_.what_rate, has_bit(row.label, index_), output, 1.0f);
    float* weights = stored(kWhat) + lane();
    for (int n = 0; n < s_.pool_width / kWarpSize; ++n)
      weights[n * kWarpSize] += change(error, along, n);
  }

  MEET_DEVICE void log_identity(const Row& row) const {
    if (row.what_at < 0) return;
    const int64_t slot = row.what_at;
    if (lane() == 0)
      t_.what_log[slot * s_.channels + index_] = t_.outputs[kWhat * s_.channels + index_];
    if (s_.weight_slots == 0) return;
    const int width = s_.pool_width;
    float* log = t_.weight_log + (slot * kPathways * s_.channels + index_) * width;
    weights_.store(stored(kWhen), width);
    warp_copy(log + kWhen * s_.channels * width, stored(kWhen), width);
    warp_copy(log + kWhat * s_.channels * width, stored(kWhat), width);
  }

 private:
  MEET_DEVICE float* stored(Readout readout) const {
    return t_.readouts + ((cue_ * kReadoutRows + readout) * s_.channels + index_) * s_.pool_width;
  }

  template <class Body>
  MEET_DEVICE void for_entries(Body body) const {
    PoolVector<kCapacity>::for_entries(s_.pool_width, body);
  }

  // This warp's row of the gated outer product.
  MEET_DEVICE static float change(float error, Direction along, int n) {
    return error * (along.values[n * kWarpSize + lane()] * along.scale);
  }

  const int index_;
  const Tensors& t_;
  const Shape& s_;
  const Constants& k_;
  int cue_ = 0;
  PoolVector<kCapacity> weights_, shadow_;
};

}  // namespace meetcuda::cuda
