// FORCE's matrix P and its recursive least-squares update.
#pragma once

#include "vectors.h"

namespace meetcuda::cpu {
namespace {

// P is too large for the first-level cache, so the cost is in passing over it. Each update is
// therefore held back and applied during the pass that forms the next product P r.
class LeastSquares {
 public:
  LeastSquares(const Tensors& tensors, const Shape& shape)
      : k_(*tensors.constants),
        size_(shape.pool_size),
        width_(shape.pool_width),
        matrices_(tensors.covariance),
        product_(tensors.scratch + kProduct * shape.width),
        row_sums_(tensors.scratch + kRowSums * shape.width),
        downdate_(tensors.scratch + kDowndate * shape.width),
        growth_(tensors.scratch + kGrowth * shape.width),
        bounded_updates_(tensors.counters->bounded_updates) {}

  // Takes in one sample and returns the gain vector P r / (λ + rᵀ P r).
  const float* update(int matrix_index, const float* activity) {
    float* matrix = matrices_ + int64_t{matrix_index} * width_ * width_;
    if (pending_ != matrix) settle();
    for (int j = 0; j < width_; j += kLanes) {
      store(product_ + j, Floats{});
      store(row_sums_ + j, Floats{});
    }
    if (pending_) {
      apply_pending<true>(activity);
    } else {
      pass<false, false, true>(matrix, activity);
    }
    add_scaled(product_, row_sums_, 1.0f, width_);

    const float inverse = 1.0f / (k_.forgetting + dot(activity, product_, width_));
    const float inverse_root = Scalar::root(inverse);
    for (int j = 0; j < width_; j += kLanes) {
      const Floats product = load(product_ + j);
      store(downdate_ + j, flush<Vector>(product * inverse_root));
      store(product_ + j, product * inverse);
    }
    if (k_.growth > 0) choose_growth(matrix);
    pending_ = matrix;
    return product_;
  }

  // Brings P up to date.
  void settle() {
    if (pending_) apply_pending<false>(nullptr);
    pending_ = nullptr;
  }

 private:
  void choose_growth(const float* matrix) {
    for (int j = 0; j < width_; ++j) growth_[j] = matrix[int64_t{j} * width_ + j];
    uint32_t bounded = 0;
    for (int j = 0; j < width_; j += kLanes) {
      const Floats growth = allowed_growth(load(growth_ + j), load(downdate_ + j), k_);
      store(growth_ + j, growth);
      bounded |= at_least(-growth, 0.0f);
    }
    bounded_updates_ += bounded != 0;
  }

  template <bool kMultiply>
  void apply_pending(const float* activity) {
    if (k_.growth > 0) {
      pass<true, true, kMultiply>(pending_, activity);
    } else {
      pass<true, false, kMultiply>(pending_, activity);
    }
  }

  // Rows that share each load of the vectors. The padding rows that this may reach are zero.
  static constexpr int kRows = 4;

  // What a pass keeps at hand for those rows.
  struct Strip {
    float *entries, *columns;
    const float *downdate, *growth, *activity;
    int64_t width;
    Floats downdate_i[kRows] = {}, growth_i[kRows] = {}, activity_i[kRows] = {};
    Floats along[kRows][kParts] = {};
  };

  // Each entry of P is loaded once and serves its row and its column; see diagonal_block.
  template <bool kUpdate, bool kForgets, bool kMultiply>
  __attribute__((noinline)) void pass(float* matrix, const float* activity) {
    for (int first = 0; first < size_; first += kRows) {
      Strip strip{matrix + int64_t{first} * width_, product_, downdate_, growth_, activity, width_};
#pragma GCC unroll 4
      for (int n = 0; n < kRows; ++n) {
        if constexpr (kUpdate) strip.downdate_i[n] = splat(downdate_[first + n]);
        if constexpr (kForgets) strip.growth_i[n] = splat(growth_[first + n]);
        if constexpr (kMultiply) strip.activity_i[n] = splat(activity[first + n]);
      }
      const int64_t diagonal = diagonal_block(first);
      for (int64_t block = 0; block < diagonal; block += kDotLanes) {
        pass_block<kUpdate, kForgets, kMultiply>(strip, block);
      }
#pragma GCC unroll 4
      for (int n = 0; kMultiply && n < kRows; ++n) row_sums_[first + n] = total(strip.along[n]);
      pass_block<kUpdate, kForgets, kMultiply>(strip, diagonal);
    }
  }

  template <bool kUpdate, bool kForgets, bool kMultiply>
  static MEET_INLINE void pass_block(Strip& s, int64_t block) {
#pragma GCC unroll 8
    for (int part = 0; part < kParts; ++part) {
      const int64_t j = block + part * kLanes;
      const Floats downdate_j = load(s.downdate + j), growth_j = load(s.growth + j);
      const Floats activity_j = kMultiply ? load(s.activity + j) : Floats{};
      Floats down = load(s.columns + j);
#pragma GCC unroll 4
      for (int n = 0; n < kRows; ++n) {
        float* entry = s.entries + n * s.width + j;
        Floats p = load(entry);
        if constexpr (kUpdate) {
          p = updated_covariance<kForgets>(p, s.downdate_i[n], downdate_j, s.growth_i[n], growth_j);
          store(entry, p);
        }
        down += p * s.activity_i[n];
        s.along[n][part] += p * activity_j;
      }
      if constexpr (kMultiply) store(s.columns + j, down);
    }
  }

  const Constants k_;
  const int size_, width_;
  float *const matrices_, *const product_, *const row_sums_, *const downdate_, *const growth_;
  int64_t& bounded_updates_;
  float* pending_ = nullptr;  // the matrix that downdate_ and growth_ are still owed to
};

}  // namespace
}  // namespace meetcuda::cpu
