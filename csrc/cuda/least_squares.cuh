// FORCE's matrix P and its recursive least-squares update, by all of a network's threads.
#pragma once

#include "pool_vector.cuh"
#include "team.cuh"

namespace meetcuda::cuda {

struct LeastSquaresUpdate {
  Direction gain;
  bool bounded;
};

// Whether the bound held forgetting back for any neuron. Every warp finds the same.
MEET_DEVICE bool is_bounded(const float* growth, const Shape& s, const Constants& k) {
  bool bounded = false;
  for (int j = lane(); j < s.pool_width; j += kWarpSize) bounded |= growth[j] < k.growth;
  return __ballot_sync(kWholeWarp, bounded) != 0;
}

// A warp takes this many rows at once, which share their loads of the vectors and keep as many
// loads of P in flight. The padding rows that this may reach are zero.
constexpr int kRowsPerWarp = 4;

// A warp takes rows and a thread takes a column, so both read P coalesced; see diagonal_block.
template <Style kStyle>
MEET_DEVICE void multiply(const float* matrix, const float* x, Team<kStyle>& team,
                          const Workspace& w, const Shape& s) {
  for (int j = team.thread(); j < s.pool_width; j += team.threads()) {
    float sum = 0.0f;
#pragma unroll 8
    for (int i = diagonal_block(j); i < s.pool_size; ++i) {
      sum += matrix[int64_t{i} * s.pool_width + j] * x[i];
    }
    w.product[j] = sum;
  }
  MEET_BARRIER(team, w);  // the columns' sums are whole
  for (int i = team.warp() * kRowsPerWarp; i < s.pool_size; i += team.warps() * kRowsPerWarp) {
    const float* rows = matrix + int64_t{i} * s.pool_width;
    float sums[kRowsPerWarp] = {};
#pragma unroll 1
    for (int j = lane(); j < diagonal_block(i); j += kWarpSize) {
      for (int n = 0; n < kRowsPerWarp; ++n) sums[n] += rows[n * s.pool_width + j] * x[j];
    }
#pragma unroll
    for (int n = 0; n < kRowsPerWarp; ++n) {
      const float sum = warp_total(sums[n]);
      if (lane() == 0) w.product[i + n] += sum;
    }
  }
}

template <bool kForgets, Style kStyle>
MEET_DEVICE void apply_update(float* matrix, const Team<kStyle>& team, const Workspace& w,
                              const Shape& s) {
  for (int i = team.warp() * kRowsPerWarp; i < s.pool_size; i += team.warps() * kRowsPerWarp) {
    const Quad<float> downdate = quad(w.downdate + i), growth = quad(w.growth + i);
    float* rows = matrix + int64_t{i} * s.pool_width;
#pragma unroll 1
    for (int j = lane(); j < diagonal_block(i) + kDotLanes; j += kWarpSize) {
      const float downdate_j = w.downdate[j], growth_j = w.growth[j];
      float entries[kRowsPerWarp];
      for (int n = 0; n < kRowsPerWarp; ++n) entries[n] = rows[n * s.pool_width + j];
      for (int n = 0; n < kRowsPerWarp; ++n) {
        rows[n * s.pool_width + j] = updated_covariance<kForgets>(
            entries[n], downdate.at[n], downdate_j, growth.at[n], growth_j);
      }
    }
  }
}

// Takes in one sample. The caller must pass a barrier before the next.
template <Style kStyle>
MEET_DEVICE LeastSquaresUpdate update_least_squares(float* matrix, const float* activity,
                                                    Team<kStyle>& team, const Workspace& w,
                                                    const Shape& s, const Constants& k) {
  multiply(matrix, activity, team, w, s);
  MEET_BARRIER(team, w);  // the product is whole

  // Every warp forms the same sum, which is cheaper than one more barrier to share it.
  const float inverse = 1.0f / (k.forgetting + warp_dot(activity, w.product, s.pool_width));
  const float inverse_root = Scalar::root(inverse);
  for (int j = team.thread(); j < s.pool_width; j += team.threads()) {
    w.downdate[j] = flush<Scalar>(w.product[j] * inverse_root);
    w.growth[j] = allowed_growth(matrix[int64_t{j} * s.pool_width + j], w.downdate[j], k);
  }
  MEET_BARRIER(team, w);  // the downdate and the growth are whole

  if (k.growth <= 0) {
    apply_update<false>(matrix, team, w, s);
    return {{w.product, inverse}, false};
  }
  apply_update<true>(matrix, team, w, s);
  return {{w.product, inverse}, is_bounded(w.growth, s, k)};
}

}  // namespace meetcuda::cuda
