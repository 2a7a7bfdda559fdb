// Trains and tests many readouts over one reservoir's traces.
#pragma once

#include "../readouts.h"
#include "vectors.h"

namespace meetcuda::cpu {
namespace {

// Four readouts share each load of a trace, and one sigmoid of four lanes. A few such quartets take
// turns, so that one's sigmoid hides behind the next one's sums. Together they fit the nearest
// cache.
class ReadoutTrainer {
 public:
  explicit ReadoutTrainer(const Readouts& r)
      : r_(r), memory_(2 * kInTurn * kQuartet * r.pool_width + kLineFloats) {}

  void run() {
    for (int trial = 0; trial < r_.trials; ++trial) {
      run_phase(trial, kTraining);
      run_phase(trial, kTest);
    }
  }

 private:
  static constexpr int kQuartet = 4, kInTurn = 3, kLineFloats = 16;
  using FourInts = int32_t __attribute__((vector_size(16)));
  struct FourLanes {
    using Float = Four;
    using Bits = uint32_t __attribute__((vector_size(16)));
  };

  // A lane that has no readout has weights and rates of zero, and its output goes nowhere.
  struct Quartet {
    float* weights;  // (pool_width / kLanes, kQuartet, kLanes)
    float *home[kQuartet], *outputs[kQuartet];
    FourInts onset, offset;
    Four teacher, before, during, after, rate, error;
  };

  void run_phase(int trial, Phase phase) {
    int filled = 0;
    for (int64_t readout = 0; readout < r_.count; ++readout) {
      const int64_t at = readout * r_.trials + trial;
      float* weights = weights_of(r_, readout, r_.spans[at]);
      if (!weights || (phase == kTraining && !learns(r_.teaching[at]))) continue;
      seat(filled++, readout, at, weights);
      if (filled < kInTurn * kQuartet) continue;
      run_seated(filled, trial, phase);
      filled = 0;
    }
    if (filled > 0) run_seated(filled, trial, phase);
  }

  void seat(int place, int64_t readout, int64_t at, float* weights) {
    Quartet& q = quartets_[place / kQuartet];
    const int lane = place % kQuartet, width = r_.pool_width;
    if (lane == 0) {
      const int skipped =
          -reinterpret_cast<uintptr_t>(memory_.data()) / sizeof(float) % kLineFloats;
      q = Quartet{};
      q.weights = memory_.data() + skipped + int64_t{place} * width;
    }
    for (int i = 0; i < width; i += kLanes) store(q.weights + slot(i, lane), load(weights + i));
    const Teaching& teaching = r_.teaching[at];
    q.home[lane] = weights;
    q.outputs[lane] = r_.outputs + at * r_.steps;
    q.onset[lane] = r_.spans[at].onset;
    q.offset[lane] = r_.spans[at].offset;
    q.teacher[lane] = teaching.teacher;
    q.before[lane] = teaching.gate_before;
    q.during[lane] = teaching.gate_during;
    q.after[lane] = teaching.gate_after;
    q.rate[lane] = r_.rates[readout];
  }

  static MEET_INLINE int64_t slot(int64_t i, int lane) { return i * kQuartet + lane * kLanes; }

  void run_seated(int filled, int trial, Phase phase) {
    const int count = (filled + kQuartet - 1) / kQuartet;
    for (int place = filled; place < count * kQuartet; ++place) {
      float* weights = quartets_[count - 1].weights;
      for (int i = 0; i < r_.pool_width; i += kLanes)
        store(weights + slot(i, place % kQuartet), Floats{});
    }
    if (phase == kTest) return test(count, traces_of(r_, trial, kTest));
    train(count, traces_of(r_, trial, kTraining));
    for (int place = 0; place < filled; ++place) {
      const Quartet& q = quartets_[place / kQuartet];
      for (int i = 0, lane = place % kQuartet; i < r_.pool_width; i += kLanes) {
        store(q.home[lane] + i, load(q.weights + slot(i, lane)));
      }
    }
  }

  // Each step's update waits for the pass that reads the next step's trace.
  void train(int count, const float* trace) {
    const int width = r_.pool_width;
    const int64_t frozen = int64_t{kInTurn} * kQuartet * width;
    if (r_.deferred)
      copy(quartets_[0].weights + frozen, quartets_[0].weights, count * kQuartet * width);
    const float* last = trace;
    for (int step = 0; step < r_.steps; ++step, last = trace, trace += width) {
      for (Quartet* q = quartets_; q < quartets_ + count; ++q) {
        Four logits = pass<true>(q->weights, q->error, last, trace, width);
        if (r_.deferred) logits = pass<false>(q->weights + frozen, Four{}, trace, trace, width);
        q->error = error_at(FourInts{} + step, q->onset, q->offset, q->teacher, q->before,
                            q->during, q->after, q->rate, sigmoid<FourLanes>(logits));
      }
    }
    for (Quartet* q = quartets_; q < quartets_ + count; ++q) {
      pass<true>(q->weights, q->error, last, last, width);
    }
  }

  void test(int count, const float* trace) {
    for (int step = 0, width = r_.pool_width; step < r_.steps; ++step, trace += width) {
      for (Quartet* q = quartets_; q < quartets_ + count; ++q) {
        const Four outputs =
            sigmoid<FourLanes>(pass<false>(q->weights, Four{}, trace, trace, width));
        for (int lane = 0; lane < kQuartet; ++lane) {
          if (q->outputs[lane]) q->outputs[lane][step] = outputs[lane];
        }
      }
    }
  }

  // Adds error times `last` to the weights, and returns their dot products with `trace`. Two of a
  // dot product's partial sums at a time leave registers for all four readouts.
  template <bool kUpdates>
  static MEET_INLINE Four pass(float* weights, Four error, const float* last, const float* trace,
                               int width) {
    constexpr int kAtOnce = 2;
    Floats parts[kQuartet][kParts], scales[kQuartet];
#pragma GCC unroll 4
    for (int lane = 0; lane < kQuartet; ++lane) scales[lane] = splat(error[lane]);
#pragma GCC unroll 4
    for (int first = 0; first < kParts; first += kAtOnce) {
      Floats sums[kAtOnce][kQuartet] = {};
      for (int64_t begin = first * kLanes; begin < width; begin += kDotLanes) {
#pragma GCC unroll 2
        for (int p = 0; p < kAtOnce; ++p) {
          const int64_t i = begin + p * kLanes;
          const Floats old = load(last + i), now = load(trace + i);
#pragma GCC unroll 4
          for (int lane = 0; lane < kQuartet; ++lane) {
            Floats w = load(weights + slot(i, lane));
            if constexpr (kUpdates) store(weights + slot(i, lane), w += scales[lane] * old);
            sums[p][lane] += now * w;
          }
        }
      }
#pragma GCC unroll 8
      for (int n = 0; n < kAtOnce * kQuartet; ++n) {
        parts[n % kQuartet][first + n / kQuartet] = sums[n / kQuartet][n % kQuartet];
      }
    }
    return totals(folded(parts[0]), folded(parts[1]), folded(parts[2]), folded(parts[3]));
  }

  // The last two levels of four halving trees, side by side.
  static MEET_INLINE Four totals(Four a, Four b, Four c, Four d) {
    const Four ab = Four{a[0], b[0], a[1], b[1]} + Four{a[2], b[2], a[3], b[3]};
    const Four cd = Four{c[0], d[0], c[1], d[1]} + Four{c[2], d[2], c[3], d[3]};
    return Four{ab[0], ab[1], cd[0], cd[1]} + Four{ab[2], ab[3], cd[2], cd[3]};
  }

  const Readouts r_;
  std::vector<float> memory_;
  Quartet quartets_[kInTurn];
};

void run_readouts(const Readouts& readouts) { ReadoutTrainer(readouts).run(); }

}  // namespace
}  // namespace meetcuda::cpu
