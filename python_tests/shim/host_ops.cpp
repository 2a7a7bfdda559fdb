// The real CUDA source, launcher included, registered for CPU tensors as torch.ops.meetcuda_shim.
#include <cuda_runtime.h>
#include <torch/csrc/stable/accelerator.h>

// Torch's device guard and current stream need a real device, so these stand in for them.
namespace torch::stable::accelerator {
struct CountingGuard {
  explicit CountingGuard(int) { ++shim::controls.guards; }
};
}  // namespace torch::stable::accelerator
#define DeviceGuard CountingGuard
#define aoti_torch_get_current_cuda_stream(device, stream) ((void)(device), AOTI_TORCH_SUCCESS)

#define MEETCUDA_HOST_SHIM
#include "cuda/launch.cu"

namespace meetcuda::cuda {

// Twice what a block may use, because the compiler sees layouts of which only a part is allocated.
Floats shared_memory[2 * shim::kSharedBytes / sizeof(Floats)];

template <class Argument, auto op>
void with_kernels_of(StableIValue* stack, uint64_t inputs, uint64_t outputs) {
  shim::call_kernel = [](const void* kernel, const void* argument) {
    reinterpret_cast<void (*)(Argument)>(kernel)(*static_cast<const Argument*>(argument));
  };
  op(stack, inputs, outputs);
}

STABLE_TORCH_LIBRARY(meetcuda_shim, library) {
  library.def(("run_program" + schema(Op::kRunProgram) + " -> ()").c_str());
  library.def(("step" + schema(Op::kStep) + " -> ()").c_str());
  library.def(kReadoutsSchema);
}

STABLE_TORCH_LIBRARY_IMPL(meetcuda_shim, CPU, library) {
  library.impl("run_program", &with_kernels_of<Batch, run_on_cuda<Op::kRunProgram>>);
  library.impl("step", &with_kernels_of<Batch, run_on_cuda<Op::kStep>>);
  library.impl("run_readouts", &with_kernels_of<Readouts, run_readouts>);
}

}  // namespace meetcuda::cuda

namespace shim {
extern unsigned char* const shared_memory =
    reinterpret_cast<unsigned char*>(meetcuda::cuda::shared_memory);
}

extern "C" __attribute__((visibility("default"))) shim::Controls* shim_controls() {
  return &shim::controls;
}
