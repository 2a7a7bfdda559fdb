// FORCE's kernel. Rows that learn hold P on the chip, and the others are pipelined.
#pragma once

#include "pipeline.cuh"
#include "simulation.cuh"

namespace meetcuda::cuda {

// P leaves no registers for the neurons, so the two kinds of row take turns with the registers and
// the shared memory, and hand the state over in its tensors.
__global__ void __launch_bounds__(kThreads, 1) force_kernel(const Batch given) {
  Batch batch = given;
  Shape& s = batch.shape;
  s.sparse = 0;
  s.force = 1;
  for (int64_t budget = batch.budget;;) {
    Tensors t;
    const auto refresh = [&] {
      s.width = afresh(given.shape.width);
      s.pool_width = afresh(given.shape.pool_width);
      t = member(batch, afresh(blockIdx.x));
    };
    refresh();
    const Constants k = *t.constants;
    const Counters& at = *t.counters;
    if (at.row >= s.rows) return;
    const Row& row = t.program[at.row];
    if (budget <= 0 && at.row_step < row.steps) return;
    if (uses_covariance(row, s)) {
      budget =
          Simulation<kStrided, kForce>(Team<kStrided>(1), t, s, k).run_held_row(budget, refresh);
    } else {
      budget =
          EveryRole<HeldCovariance::kMaxPool, kMaxRequest / 2>(warp_in_block(), kThreads, t, s, k)
              .run_program(budget);
    }
    __syncthreads();  // the state is in its tensors, and shared memory is free
  }
}

inline Launch<Batch> force_launch(const Shape& s) {
  const size_t held = HeldCovariance::shared_bytes(s), slots = Slots::bytes(s);
  return {"force", force_kernel, kThreads, held > slots ? held : slots};
}

}  // namespace meetcuda::cuda
