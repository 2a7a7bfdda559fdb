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

namespace meetcuda {
struct Readouts;
}

namespace meetcuda::cpu {

struct Kernels {
  // Advances one network of the batch: by one step, or through its program. A crew, if there
  // is one, shares its neurons and the delivery to them.
  void (*run)(const Batch& batch, int64_t index, bool one_step, Crew* crew);
  void (*run_readouts)(const Readouts& readouts);
};

Kernels avx512_kernels();
Kernels avx2_kernels();
Kernels portable_kernels();

// Those this processor can run, fastest first.
std::vector<std::string> instruction_sets();

// An empty name means the fastest.
Kernels find_kernels(const std::string& instruction_set);

}  // namespace meetcuda::cpu
