// Registers the ops and their CPU kernels, and tells Python how it was built.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>
#include <torch/csrc/stable/ops.h>

#include "arguments.h"
#include "build_facts.h"
#include "cpu/dispatch.h"

namespace meetcuda {
namespace {

template <Op op>
void run_on_cpu(StableIValue* stack, uint64_t, uint64_t) {
  const Call call(stack, op);
  const Batch& batch = call.batch;
  // Exceptions do not cross parallel_for, so everything that can fail comes first.
  check_program(batch, op, batch.tensors.program, batch.tensors.counters);
  const cpu::Kernel kernel = cpu::find_kernel(call.instruction_set);
  torch::stable::parallel_for(0, batch.size, 1, [&](int64_t begin, int64_t end) {
    for (int64_t index = begin; index < end; ++index) kernel(batch, index, op == Op::kStep);
  });
}

}  // namespace

STABLE_TORCH_LIBRARY(meetcuda, library) {
  library.def(schema(Op::kRunProgram).c_str());
  library.def(schema(Op::kStep).c_str());
}

STABLE_TORCH_LIBRARY_IMPL(meetcuda, CPU, library) {
  library.impl("run_program", &run_on_cpu<Op::kRunProgram>);
  library.impl("step", &run_on_cpu<Op::kStep>);
}

}  // namespace meetcuda

PYBIND11_MODULE(_cpu, module) {
  module.def("instruction_sets", &meetcuda::cpu::instruction_sets,
             "The instruction sets that this processor can run, fastest first.");
  module.attr("compiler") = __VERSION__;
  module.attr("cuda_built") = MEETCUDA_CUDA_BUILT;
  module.attr("cuda_note") = MEETCUDA_CUDA_NOTE;
}
