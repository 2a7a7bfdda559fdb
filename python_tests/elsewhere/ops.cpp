// torch.ops.meetcuda_elsewhere: each op checks its call, and has a server run it.
#include <unistd.h>

#include "arguments.h"
#include "request.h"

namespace meetcuda::elsewhere {
namespace {

FILE *to_server, *from_server;

void ask(Request& request, const decltype(Call::tensors)& tensors) {
  for (size_t n = 0; n < tensors.size(); ++n) {
    if (tensors[n]) request.bytes[n] = tensors[n]->numel() * tensors[n]->element_size();
  }
  fwrite(&request, sizeof request, 1, to_server);
  write_tensors(request, to_server);
  read_tensors(request, from_server);
}

template <Op op>
void run(StableIValue* stack, uint64_t, uint64_t) {
  const Call call(stack, op);
  Request request{};
  request.op = op == Op::kStep ? Request::kStep : Request::kRunProgram;
  request.threads = call.threads;
  request.batch = call.batch;
  ask(request, call.tensors);
}

void run_readouts(StableIValue* stack, uint64_t, uint64_t) {
  const ReadoutsCall call(stack);
  Request request{};
  request.op = Request::kReadouts;
  request.readouts = call.readouts;
  ask(request, call.tensors);
}

}  // namespace

extern "C" __attribute__((visibility("default"))) void connect_server(int to, int from) {
  to_server = fdopen(dup(to), "w");
  from_server = fdopen(dup(from), "r");
}

extern "C" __attribute__((visibility("default"))) void dismiss_server() {
  fclose(to_server);
  fclose(from_server);
}

STABLE_TORCH_LIBRARY(meetcuda_elsewhere, library) {
  library.def(("run_program" + schema(Op::kRunProgram) + " -> ()").c_str());
  library.def(("step" + schema(Op::kStep) + " -> ()").c_str());
  library.def(kReadoutsSchema);
}

STABLE_TORCH_LIBRARY_IMPL(meetcuda_elsewhere, CPU, library) {
  library.impl("run_program", &run<Op::kRunProgram>);
  library.impl("step", &run<Op::kStep>);
  library.impl("run_readouts", &run_readouts);
}

}  // namespace meetcuda::elsewhere
