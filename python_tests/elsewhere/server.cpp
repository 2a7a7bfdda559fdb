// Runs requests on the portable kernel. It needs no torch, so it builds for any processor.
#include <memory>

#include "cpu/dispatch.h"
#include "request.h"

using namespace meetcuda;
using elsewhere::Request;

int main() {
  const cpu::Kernels kernels = cpu::portable_kernels();
  for (Request request; fread(&request, sizeof request, 1, stdin);) {
    std::vector<std::unique_ptr<char[]>> memory;
    for (int n = 0; n < elsewhere::kMostTensors; ++n) {
      if (!request.bytes[n]) continue;
      request.pointers[n] = memory.emplace_back(new char[request.bytes[n]]).get();
    }
    read_tensors(request, stdin);
    if (request.op == Request::kReadouts) {
      kernels.run_readouts(request.readouts);
    } else {
      cpu::Crew* crew = request.threads > 1 ? &cpu::Crew::of(request.threads) : nullptr;
      for (int index = 0; index < request.batch.size; ++index) {
        kernels.run(request.batch, index, request.op == Request::kStep, crew);
      }
    }
    write_tensors(request, stdout);
  }
}
