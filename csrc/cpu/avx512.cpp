// The CPU kernel on 16 lanes.
#include "dispatch.h"

#ifdef __x86_64__
#include <immintrin.h>

// Only what follows may use these instructions; the rest of the module runs on any x86-64.
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512bw,bmi,popcnt"))), \
                             apply_to = function)
#else
#pragma GCC target("avx512f,avx512bw,bmi,popcnt")
#endif

#define MEET_LANES 16
#include "vectors.h"

namespace meetcuda::cpu {
namespace {

MEET_INLINE Floats square_root(Floats x) { return _mm512_maskz_sqrt_ps(0xffff, x); }

MEET_INLINE uint32_t at_least(Floats x, float limit) {
  return _mm512_cmp_ps_mask(x, _mm512_set1_ps(limit), _CMP_GE_OQ);
}

MEET_INLINE Shorts widen(const uint8_t* from) {
  return bit_cast<Shorts>(_mm512_cvtepu8_epi16(load<__m256i>(from)));
}

MEET_INLINE Ints widen(const int16_t* from) {
  return bit_cast<Ints>(_mm512_maskz_cvtepi16_epi32(0xffff, load<__m256i>(from)));
}

}  // namespace
}  // namespace meetcuda::cpu

#include "kernel.h"
#include "readouts.h"

namespace meetcuda::cpu {
Kernels avx512_kernels() { return {run, run_readouts}; }
}  // namespace meetcuda::cpu

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif  // __x86_64__
