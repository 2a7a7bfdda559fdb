#include "dispatch.h"

#include <stdexcept>
#include <utility>

namespace meetcuda::cpu {
namespace {

std::vector<std::pair<std::string, Kernels>> usable_kernels() {
  std::vector<std::pair<std::string, Kernels>> kernels;
#ifdef __x86_64__
  const bool counts_bits = __builtin_cpu_supports("bmi") && __builtin_cpu_supports("popcnt");
  if (counts_bits && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw")) {
    kernels.emplace_back("avx512", avx512_kernels());
  }
  if (counts_bits && __builtin_cpu_supports("avx2")) kernels.emplace_back("avx2", avx2_kernels());
#endif
  kernels.emplace_back("portable", portable_kernels());
  return kernels;
}

}  // namespace

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const auto& entry : usable_kernels()) names.push_back(entry.first);
  return names;
}

Kernels find_kernels(const std::string& instruction_set) {
  for (const auto& [name, kernel] : usable_kernels()) {
    if (instruction_set.empty() || instruction_set == name) return kernel;
  }
  throw std::invalid_argument("meetcuda: this processor has no instruction set '" +
                              instruction_set + "'");
}

}  // namespace meetcuda::cpu
