// The ops' schemas, and the checks that stand between a caller and the kernels' raw pointers.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/tensor.h>

#include <optional>
#include <string>
#include <vector>

#include "layout.h"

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

// Checks the values that the kernels use as counts and offsets. Both pointers are host memory.
void check_program(const Batch& batch, Op op, const Row* program, const Counters* counters);

}  // namespace meetcuda
