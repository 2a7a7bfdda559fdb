// The CPU kernel on 4 lanes and no intrinsics: the compiler makes it NEON on ARM, SSE2 on x86.
#include "dispatch.h"

#define MEET_LANES 4
#include "vectors.h"

namespace meetcuda::cpu {
namespace {

MEET_INLINE Floats square_root(Floats x) {
  return Floats{Scalar::root(x[0]), Scalar::root(x[1]), Scalar::root(x[2]), Scalar::root(x[3])};
}

MEET_INLINE uint32_t at_least(Floats x, float limit) {
  const Ints bits = (x >= limit) & Ints{1, 2, 4, 8};
  return bits[0] | bits[1] | bits[2] | bits[3];
}

MEET_INLINE Shorts widen(const uint8_t* from) {
  using Half = uint8_t __attribute__((vector_size(8)));
  return __builtin_convertvector(load<Half>(from), Shorts);
}

MEET_INLINE Ints widen(const int16_t* from) {
  using Half = int16_t __attribute__((vector_size(8)));
  return __builtin_convertvector(load<Half>(from), Ints);
}

}  // namespace
}  // namespace meetcuda::cpu

#include "kernel.h"
#include "readouts.h"

namespace meetcuda::cpu {
Kernels portable_kernels() { return {run, run_readouts}; }
}  // namespace meetcuda::cpu
