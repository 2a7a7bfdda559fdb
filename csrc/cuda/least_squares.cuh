// FORCE's matrix P and its recursive least-squares update, by the whole block.
#pragma once

#include "block.cuh"

namespace meetcuda::cuda {

struct LeastSquaresUpdate {
  float inverse;  // the gain vector is the workspace's product times this
  bool bounded;
};

// A warp takes a row and a thread takes a column, so both read P coalesced; see diagonal_block.
MEET_DEVICE void multiply(const float* matrix, const float* x, const Workspace& w, const Shape& s) {
  for (int j = thread(); j < s.pool_width; j += kThreads) {
    float sum = 0.0f;
#pragma unroll 8
    for (int i = diagonal_block(j); i < s.pool_size; ++i) {
      sum += matrix[int64_t{i} * s.pool_width + j] * x[i];
    }
    w.product[j] = sum;
  }
  __syncthreads();  // the columns' sums are whole
  for (int i = warp(); i < s.pool_size; i += kWarps) {
    const float sum = warp_dot(matrix + int64_t{i} * s.pool_width, x, diagonal_block(i));
    if (lane() == 0) w.product[i] += sum;
  }
}

template <bool kForgets>
MEET_DEVICE void apply_update(float* matrix, const Workspace& w, const Shape& s) {
  for (int i = warp(); i < s.pool_size; i += kWarps) {
    const float downdate = w.downdate[i], growth = w.growth[i];
    float* row = matrix + int64_t{i} * s.pool_width;
#pragma unroll 4
    for (int j = lane(); j < diagonal_block(i) + kDotLanes; j += kWarpSize) {
      row[j] = updated_covariance<kForgets>(row[j], downdate, w.downdate[j], growth, w.growth[j]);
    }
  }
}

// Takes in one sample. The caller must pass a barrier before the next.
MEET_DEVICE LeastSquaresUpdate update_least_squares(float* matrix, const float* activity,
                                                    const Workspace& w, const Shape& s,
                                                    const Constants& k) {
  multiply(matrix, activity, w, s);
  __syncthreads();  // the product is whole

  // Every warp forms the same sum, which is cheaper than one more barrier to share it.
  const float inverse = 1.0f / (k.forgetting + warp_dot(activity, w.product, s.pool_width));
  const float inverse_root = Scalar::root(inverse);
  bool bounded = false;
  for (int j = thread(); j < s.pool_width; j += kThreads) {
    w.downdate[j] = flush<Scalar>(w.product[j] * inverse_root);
    w.growth[j] = allowed_growth(matrix[int64_t{j} * s.pool_width + j], w.downdate[j], k);
    bounded |= w.growth[j] < k.growth;
  }
  bounded = __syncthreads_or(bounded);  // the downdate and the growth are whole

  if (k.growth > 0) {
    apply_update<true>(matrix, w, s);
  } else {
    apply_update<false>(matrix, w, s);
  }
  return {inverse, bounded};
}

}  // namespace meetcuda::cuda
