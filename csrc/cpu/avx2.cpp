// The CPU kernel on 8 lanes.
#include "dispatch.h"

#ifdef __x86_64__
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,bmi,popcnt"))), apply_to = function)
#else
#pragma GCC target("avx2,bmi,popcnt")
#endif

#define MEET_LANES 8
#include "vectors.h"

namespace meetcuda::cpu {
namespace {

MEET_INLINE Floats square_root(Floats x) { return _mm256_sqrt_ps(x); }

MEET_INLINE uint32_t at_least(Floats x, float limit) {
  return _mm256_movemask_ps(_mm256_cmp_ps(x, _mm256_set1_ps(limit), _CMP_GE_OQ));
}

MEET_INLINE Shorts widen(const uint8_t* from) {
  return bit_cast<Shorts>(_mm256_cvtepu8_epi16(load<__m128i>(from)));
}

MEET_INLINE Ints widen(const int16_t* from) {
  return bit_cast<Ints>(_mm256_cvtepi16_epi32(load<__m128i>(from)));
}

}  // namespace
}  // namespace meetcuda::cpu

#include "kernel.h"
#include "readouts.h"

namespace meetcuda::cpu {
Kernels avx2_kernels() { return {run, run_readouts}; }
}  // namespace meetcuda::cpu

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif  // __x86_64__
