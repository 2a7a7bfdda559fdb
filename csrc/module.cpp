// Registers the ops and their CPU kernels, and tells Python how it was built.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>
#include <torch/csrc/stable/ops.h>

#include <algorithm>
#include <memory>

#include "arguments.h"
#include "build_facts.h"
#include "cpu/dispatch.h"
#include "layout_facts.h"

namespace meetcuda {
namespace {

// A call whose tensors have been checked. It can run again and again.
class CpuCall {
 public:
  CpuCall(StableIValue* stack, Op op)
      : call_(stack, op), op_(op), kernel_(cpu::find_kernel(call_.instruction_set)) {
    const int size = call_.batch.size;
    threads_ = call_.threads;
    if (size != 1) {
      threads_ = std::min<int>(size, threads_ ? threads_ : torch::stable::get_num_threads());
    }
  }

  // Threads take a network each, or share the only one.
  void run() {
    const Batch& batch = call_.batch;
    check_program(batch, op_, batch.tensors.program, batch.tensors.counters);
    cpu::Crew* crew = threads_ > 1 ? &cpu::Crew::of(threads_) : nullptr;
    if (crew && batch.size > 1) return crew->share(batch.size, run_network, this);
    for (int index = 0; index < batch.size; ++index) kernel_(batch, index, op_ == Op::kStep, crew);
  }

 private:
  static void run_network(void* call, int index) {
    const CpuCall& self = *static_cast<CpuCall*>(call);
    self.kernel_(self.call_.batch, index, self.op_ == Op::kStep, nullptr);
  }

  const Call call_;
  const Op op_;
  const cpu::Kernel kernel_;
  int threads_;
};

template <Op op>
void run_on_cpu(StableIValue* stack, uint64_t, uint64_t) {
  CpuCall(stack, op).run();
}

// Passing and checking the tensors costs several steps' time. So the op prepare_step does that
// once, and leaves the call here for take_prepared_step to hand to Python.
thread_local std::unique_ptr<CpuCall> prepared;

void prepare_step(StableIValue* stack, uint64_t, uint64_t) {
  prepared = std::make_unique<CpuCall>(stack, Op::kStep);
}

}  // namespace

STABLE_TORCH_LIBRARY(meetcuda, library) {
  library.def(("run_program" + schema(Op::kRunProgram) + " -> ()").c_str());
  library.def(("step" + schema(Op::kStep) + " -> ()").c_str());
  library.def(("prepare_step" + schema(Op::kStep) + " -> ()").c_str());
}

STABLE_TORCH_LIBRARY_IMPL(meetcuda, CPU, library) {
  library.impl("run_program", &run_on_cpu<Op::kRunProgram>);
  library.impl("step", &run_on_cpu<Op::kStep>);
  library.impl("prepare_step", &prepare_step);
}

}  // namespace meetcuda

PYBIND11_MODULE(_cpu, module) {
  using meetcuda::CpuCall;
  pybind11::class_<CpuCall>(module, "PreparedStep")
      .def("run", &CpuCall::run, pybind11::call_guard<pybind11::gil_scoped_release>());
  module.def("take_prepared_step", [] { return std::move(meetcuda::prepared); });
  module.def("instruction_sets", &meetcuda::cpu::instruction_sets,
             "The instruction sets that this processor can run, fastest first.");
  module.def("layout", &meetcuda::layout_facts, "The numbers that csrc/layout.h states, by name.");
  module.attr("compiler") = __VERSION__;
  module.attr("cuda_built") = MEETCUDA_CUDA_BUILT;
  module.attr("cuda_note") = MEETCUDA_CUDA_NOTE;
}
