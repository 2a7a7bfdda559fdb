// Chooses among the builds of the CPU kernel at run time.
#pragma once

// The standard headers come before any instruction set is switched on.
#include <math.h>
#include <string.h>

#include <string>
#include <type_traits>
#include <vector>

#include "../layout.h"
#include "crew.h"

namespace meetcuda::cpu {

// Advances one network of the batch: by one step, or through its program. A crew, if there
// is one, shares its neurons and the delivery to them.
using Kernel = void (*)(const Batch& batch, int64_t index, bool one_step, Crew* crew);

void run_avx512(const Batch& batch, int64_t index, bool one_step, Crew* crew);
void run_avx2(const Batch& batch, int64_t index, bool one_step, Crew* crew);
void run_portable(const Batch& batch, int64_t index, bool one_step, Crew* crew);

// Those this processor can run, fastest first.
std::vector<std::string> instruction_sets();

// An empty name means the fastest.
Kernel find_kernel(const std::string& instruction_set);

}  // namespace meetcuda::cpu
