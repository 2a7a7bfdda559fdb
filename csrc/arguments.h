// The ops' schemas, and the checks that stand between a caller and the kernels' raw pointers.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/tensor.h>

#include <string>
#include <vector>

#include "layout.h"

namespace meetcuda {

enum class Op { kRunProgram, kStep };

std::string schema(Op op);

// A call's arguments, with every shape, dtype, stride and device checked.
struct Call {
  Call(StableIValue* stack, Op op);

  std::vector<torch::stable::Tensor> tensors;  // keeps the batch's memory alive
  Batch batch;
  std::string instruction_set;
};

// Checks the values that the kernels use as counts and offsets. Both pointers are host memory.
void check_program(const Batch& batch, Op op, const Row* program, const Counters* counters);

}  // namespace meetcuda
