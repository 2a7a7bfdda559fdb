// The choice among the kernels that give a network one block.
#pragma once

#include "force_kernel.cuh"
#include "pipelined_kernel.cuh"
#include "strided_kernel.cuh"

namespace meetcuda::cuda {

// The quickest that fits the shape, and the shared memory that the card allows a block.
inline Launch<Batch> choose_launch(const Shape& s, bool one_step, size_t shared_limit = SIZE_MAX) {
  const bool holds_covariance = !one_step && s.pool_width <= HeldCovariance::kMaxPool;
  if (fits_pipeline(s) && (!s.force || holds_covariance)) {
    const Launch<Batch> quick = s.force ? force_launch(s) : pipelined_launch(s, one_step);
    if (quick.shared_bytes <= shared_limit) return quick;
  }
  return strided_launch(s, one_step);
}

}  // namespace meetcuda::cuda
