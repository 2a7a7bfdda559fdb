// Chooses among the builds of the CPU kernel at run time.
#pragma once

#include <string>
#include <type_traits>
#include <vector>

#include "../layout.h"

namespace meetcuda::cpu {

// Advances one network of the batch: by one step, or through its program.
using Kernel = void (*)(const Batch& batch, int64_t index, bool one_step);

void run_avx512(const Batch& batch, int64_t index, bool one_step);
void run_avx2(const Batch& batch, int64_t index, bool one_step);
void run_portable(const Batch& batch, int64_t index, bool one_step);

// Those this processor can run, fastest first.
std::vector<std::string> instruction_sets();

// An empty name means the fastest.
Kernel find_kernel(const std::string& instruction_set);

}  // namespace meetcuda::cpu
