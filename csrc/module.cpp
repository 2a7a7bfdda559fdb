// Registers the ops and their CPU kernels, and tells Python how it was built.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>
#include <torch/csrc/stable/ops.h>

#include <algorithm>
#include <memory>

#include "arguments.h"
#include "build_facts.h"
#include "cpu/dispatch.h"
#include "cpu/drawing.h"
#include "layout_facts.h"

namespace meetcuda {
namespace {

// A call whose tensors have been checked. It can run again and again.
class CpuCall {
 public:
  CpuCall(StableIValue* stack, Op op)
      : call_(stack, op), op_(op), kernel_(cpu::find_kernels(call_.instruction_set).run) {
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
  const decltype(cpu::Kernels::run) kernel_;
  int threads_;
};

template <Op op>
void run_on_cpu(StableIValue* stack, uint64_t, uint64_t) {
  CpuCall(stack, op).run();
}

void run_readouts(StableIValue* stack, uint64_t, uint64_t) {
  const ReadoutsCall call(stack);
  cpu::find_kernels(call.instruction_set).run_readouts(call.readouts);
}

// Passing and checking the tensors costs several steps' time. So the op prepare_step does that
// once, and leaves the call here for take_prepared_step to hand to Python.
thread_local std::unique_ptr<CpuCall> prepared;

void prepare_step(StableIValue* stack, uint64_t, uint64_t) {
  prepared = std::make_unique<CpuCall>(stack, Op::kStep);
}

template <class T>
using Array = pybind11::array_t<T, pybind11::array::c_style>;

// `words` is the generator's state and increment, each with its high half first.
void draw_levels(std::array<uint64_t, 4> words, Array<double> edges, Array<uint8_t> table,
                 Array<uint8_t> levels) {
  if (table.size() != 1 << 16) throw std::invalid_argument("meetcuda: the table needs 2^16 levels");
  const auto joined = [&](int at) {
    return static_cast<unsigned __int128>(words[at]) << 64 | words[at + 1];
  };
  const std::span<uint8_t> out(levels.mutable_data(), levels.size());
  const pybind11::gil_scoped_release release;
  cpu::draw_levels({joined(0), joined(2)}, {edges.data(), static_cast<size_t>(edges.size())},
                   table.data(), out);
}

}  // namespace

STABLE_TORCH_LIBRARY(meetcuda, library) {
  library.def(("run_program" + schema(Op::kRunProgram) + " -> ()").c_str());
  library.def(("step" + schema(Op::kStep) + " -> ()").c_str());
  library.def(("prepare_step" + schema(Op::kStep) + " -> ()").c_str());
  library.def(kReadoutsSchema);
}

STABLE_TORCH_LIBRARY_IMPL(meetcuda, CPU, library) {
  library.impl("run_program", &run_on_cpu<Op::kRunProgram>);
  library.impl("step", &run_on_cpu<Op::kStep>);
  library.impl("prepare_step", &prepare_step);
  library.impl("run_readouts", &run_readouts);
}

}  // namespace meetcuda

PYBIND11_MODULE(_cpu, module) {
  using meetcuda::CpuCall;
  pybind11::class_<CpuCall>(module, "PreparedStep")
      .def("run", &CpuCall::run, pybind11::call_guard<pybind11::gil_scoped_release>());
  module.def("take_prepared_step", [] { return std::move(meetcuda::prepared); });
  module.def("instruction_sets", &meetcuda::cpu::instruction_sets,
             "The instruction sets that this processor can run, fastest first.");
  module.def("draw_levels", &meetcuda::draw_levels);
  module.def("layout", &meetcuda::layout_facts, "The numbers that csrc/layout.h states, by name.");
  module.attr("version") = MEETCUDA_VERSION;
  module.attr("compiler") = __VERSION__;
  module.attr("cuda_built") = MEETCUDA_CUDA_BUILT;
  module.attr("cuda_failed") = MEETCUDA_CUDA_FAILED;
  module.attr("cuda_note") = MEETCUDA_CUDA_NOTE;
}
