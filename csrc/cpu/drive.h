// The input from outside the network: bias, cue and stimuli, currents, and signals.
#pragma once

#include "../patterns.h"
#include "vectors.h"

namespace meetcuda::cpu {
namespace {

// It is summed again only when a row begins or a signal changes. Signals that keep changing are
// summed for a few steps at once, so that their weights are read less often.
class Drive {
 public:
  Drive(const Tensors& tensors, const Shape& shape)
      : t_(tensors), s_(shape), sum_(tensors.scratch + kDrive * shape.width) {}

  const float* values() const { return values_; }

  void begin_row(const Row& row, int pattern) {
    row_terms_ = 0;
    for (int input = 0; input < s_.inputs; ++input) {
      if (has_bit(row.inputs, input))
        terms_[row_terms_++] = constant(t_.input_weights + input * s_.width);
    }
    if (s_.has_current) terms_[row_terms_++] = constant(t_.current);
    if (pattern >= 0) terms_[row_terms_++] = constant(currents_of(t_, s_, pattern));
    stale_ = true;
    row_end_ = row.when_at + row.steps;
    ahead_end_ = 0;
  }

  void update(int at) {
    if (s_.signals == 0 || at < 0) {
      if (stale_) sum<1>(row_terms_, sum_);
      return;
    }
    if (at < ahead_end_) {
      values_ += s_.width;
    } else if (stale_ || changes(at)) {
      if (at + kAhead <= row_end_ && changes(at + 1)) {
        sum<kAhead>(list_signals<kAhead>(at), room_ahead());
        ahead_end_ = at + kAhead;
      } else {
        sum<1>(list_signals<1>(at), sum_);
      }
    }
  }

 private:
  static constexpr int kAhead = 4;

  struct Term {
    const float* weights;
    float scales[kAhead];
  };

  static Term constant(const float* weights) {
    Term term{weights, {}};
    for (float& scale : term.scales) scale = 1.0f;
    return term;
  }

  const float* signals(int at) const { return t_.signals + int64_t{at} * s_.signals; }

  bool changes(int at) const {
    return memcmp(signals(at), signals(at - 1), s_.signals * sizeof(float)) != 0;
  }

  float* room_ahead() {
    constexpr int kLine = 64;
    ahead_.resize(kAhead * s_.width + kLine);
    return ahead_.data() + -reinterpret_cast<uintptr_t>(ahead_.data()) % kLine / sizeof(float);
  }

  // Returns the number of terms. A signal that is zero throughout has none.
  template <int kSteps>
  int list_signals(int at) {
    int count = row_terms_;
    for (int n = 0; n < s_.signals; ++n) {
      Term& term = terms_[count];
      term.weights = t_.signal_weights + n * s_.width;
      bool any = false;
      for (int k = 0; k < kSteps; ++k) any |= (term.scales[k] = signals(at + k)[n]) != 0.0f;
      count += any;
    }
    return count;
  }

  // Several sums at a time hide the latency of adding the terms in order.
  template <int kSteps>
  void sum(int count, float* to) {
    constexpr int kSums = 8, kVectors = kSums / kSteps;
    static_assert(kNeuronPadding % (kVectors * kLanes) == 0);
    const float* bias = t_.cells + kBias * s_.width;
    stale_ = false;
    values_ = count > 0 || kSteps > 1 ? to : bias;
    if (values_ == bias) return;
    for (int first = 0, width = s_.width; first < width; first += kVectors * kLanes) {
      Floats sums[kSums];
#pragma GCC unroll 8
      for (int i = 0; i < kSums; ++i) sums[i] = load(bias + first + i % kVectors * kLanes);
      for (const Term* term = terms_; term < terms_ + count; ++term) {
        const float* weights = term->weights + first;
#pragma GCC unroll 8
        for (int i = 0; i < kSums; ++i)
          sums[i] += term->scales[i / kVectors] * load(weights + i % kVectors * kLanes);
      }
#pragma GCC unroll 8
      for (int i = 0; i < kSums; ++i)
        store(to + i / kVectors * width + first + i % kVectors * kLanes, sums[i]);
    }
  }

  const Tensors& t_;
  const Shape& s_;
  float* const sum_;
  const float* values_ = nullptr;
  Term terms_[kMaxInputs + 2 + kMaxSignals];
  std::vector<float> ahead_;
  int row_terms_ = 0, row_end_ = 0, ahead_end_ = 0;
  bool stale_ = true;
};

}  // namespace
}  // namespace meetcuda::cpu
