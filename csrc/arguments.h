// The ops' schemas, and the checks that stand between a caller and the kernels' raw pointers.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/tensor.h>

#include <optional>
#include <string>
#include <vector>

#include "readouts.h"

namespace meetcuda {

enum class Op { kRunProgram, kStep };

// The arguments, in parentheses.
std::string schema(Op op);

// A call's arguments, with every shape, dtype, stride and device checked.
struct Call {
  Call(StableIValue* stack, Op op);

  std::vector<std::optional<torch::stable::Tensor>> tensors;  // keeps the batch's memory alive
  Batch batch;
  std::string instruction_set;
  int threads;   // for the CPU; 0 leaves a batch to torch's count, and one network to one thread
  bool checked;  // the caller vouches that an earlier call checked this program
};

constexpr const char* kReadoutsSchema =
    "run_readouts(Tensor traces, Tensor spans, Tensor teaching, Tensor rates, Tensor(a!) weights, "
    "Tensor(b!) outputs, bool deferred=False, str instruction_set=\"\") -> ()";

// Likewise for that op.
struct ReadoutsCall {
  explicit ReadoutsCall(StableIValue* stack);

  std::vector<std::optional<torch::stable::Tensor>> tensors;
  Readouts readouts;
  std::string instruction_set;
};

// Checks the values that the kernels use as counts and offsets. Both pointers are host memory.
void check_program(const Batch& batch, Op op, const Row* program, const Counters* counters);

}  // namespace meetcuda
