// The input from outside the network: bias, cue and stimuli, current, and signals.
#pragma once

#include "vectors.h"

namespace meetcuda::cpu {
namespace {

// It is summed again only when a row begins or a signal changes.
class Drive {
 public:
  Drive(const Tensors& tensors, const Shape& shape)
      : t_(tensors), s_(shape), sum_(tensors.scratch + kDrive * shape.width) {}

  const float* values() const { return values_; }

  void begin_row(const Row& row) {
    row_terms_ = 0;
    for (int input = 0; input < s_.inputs; ++input) {
      if (has_bit(row.inputs, input))
        terms_[row_terms_++] = {t_.input_weights + input * s_.width, 1};
    }
    if (s_.has_current) terms_[row_terms_++] = {t_.current, 1};
    stale_ = true;
  }

  void update(int at) {
    if (s_.signals == 0 || at < 0) {
      if (stale_) sum_terms(row_terms_);
      return;
    }
    const float* now = t_.signals + int64_t{at} * s_.signals;
    if (!stale_ && memcmp(now, now - s_.signals, s_.signals * sizeof(float)) == 0) return;
    int count = row_terms_;
    for (int n = 0; n < s_.signals; ++n) {
      if (now[n] != 0.0f) terms_[count++] = {t_.signal_weights + n * s_.width, now[n]};
    }
    sum_terms(count);
  }

 private:
  struct Term {
    const float* weights;
    float scale;
  };

  // Several vectors at a time hide the latency of adding the terms in order.
  void sum_terms(int count) {
    constexpr int kVectors = 8;
    static_assert(kNeuronPadding % (kVectors * kLanes) == 0);
    const float* bias = t_.cells + kBias * s_.width;
    stale_ = false;
    values_ = count > 0 ? sum_ : bias;
    for (int first = 0, width = s_.width; count > 0 && first < width; first += kVectors * kLanes) {
      Floats sums[kVectors];
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v) sums[v] = load(bias + first + v * kLanes);
      for (int n = 0; n < count; ++n) {
        const float* weights = terms_[n].weights + first;
#pragma GCC unroll 8
        for (int v = 0; v < kVectors; ++v) sums[v] += terms_[n].scale * load(weights + v * kLanes);
      }
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v) store(sum_ + first + v * kLanes, sums[v]);
    }
  }

  const Tensors& t_;
  const Shape& s_;
  float* const sum_;
  const float* values_ = nullptr;
  Term terms_[kMaxInputs + 1 + kMaxSignals];
  int row_terms_ = 0;
  bool stale_ = true;
};

}  // namespace
}  // namespace meetcuda::cpu
