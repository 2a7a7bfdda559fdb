#include "dispatch.h"

#include <stdexcept>
#include <utility>

namespace meetcuda::cpu {
namespace {

std::vector<std::pair<std::string, Kernel>> usable_kernels() {
  std::vector<std::pair<std::string, Kernel>> kernels;
#ifdef __x86_64__
  const bool counts_bits = __builtin_cpu_supports("bmi") && __builtin_cpu_supports("popcnt");
  if (counts_bits && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw")) {
    kernels.emplace_back("avx512", run_avx512);
  }
  if (counts_bits && __builtin_cpu_supports("avx2")) kernels.emplace_back("avx2", run_avx2);
#endif
  kernels.emplace_back("portable", run_portable);
  return kernels;
}

}  // namespace

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const auto& entry : usable_kernels()) names.push_back(entry.first);
  return names;
}

Kernel find_kernel(const std::string& instruction_set) {
  for (const auto& [name, kernel] : usable_kernels()) {
    if (instruction_set.empty() || instruction_set == name) return kernel;
  }
  throw std::invalid_argument("meetcuda: this processor has no instruction set '" +
                              instruction_set + "'");
}

}  // namespace meetcuda::cpu
