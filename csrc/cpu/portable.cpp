// The CPU kernel on 4 lanes, which the compiler makes SSE2 on x86 and NEON on ARM.
#include "dispatch.h"

// The tests also build it on 16, to run the logic of AVX-512 on any processor.
#ifndef MEET_LANES
#define MEET_LANES 4
#endif
#if defined(__aarch64__) && MEET_LANES == 4
#define MEET_NEON
#include <arm_neon.h>
#endif

#include "vectors.h"

namespace meetcuda::cpu {
namespace {

#ifdef MEET_NEON  // left to itself, gcc for ARM works through these a lane at a time

MEET_INLINE Floats square_root(Floats x) { return vsqrtq_f32(x); }

MEET_INLINE uint32_t at_least(Floats x, float limit) {
  return vaddvq_s32((x >= limit) & Ints{1, 2, 4, 8});
}

MEET_INLINE Shorts widen(const uint8_t* from) { return bit_cast<Shorts>(vmovl_u8(vld1_u8(from))); }

MEET_INLINE Ints widen(const int16_t* from) { return vmovl_s16(vld1_s16(from)); }

#else

MEET_INLINE Floats square_root(Floats x) {
#pragma GCC unroll 16
  for (int lane = 0; lane < kLanes; ++lane) x[lane] = Scalar::root(x[lane]);
  return x;
}

MEET_INLINE uint32_t at_least(Floats x, float limit) {
  const Uints bits = bit_cast<Uints>(x >= limit) & (Uints{} + 1) << counting_from(0);
  uint32_t all = 0;
#pragma GCC unroll 16
  for (int lane = 0; lane < kLanes; ++lane) all |= bits[lane];
  return all;
}

MEET_INLINE Shorts widen(const uint8_t* from) {
  using Half = uint8_t __attribute__((vector_size(2 * kLanes)));
  return __builtin_convertvector(load<Half>(from), Shorts);
}

MEET_INLINE Ints widen(const int16_t* from) {
  using Half = int16_t __attribute__((vector_size(2 * kLanes)));
  return __builtin_convertvector(load<Half>(from), Ints);
}

#endif

}  // namespace
}  // namespace meetcuda::cpu

#include "kernel.h"
#include "readouts.h"

namespace meetcuda::cpu {
Kernels portable_kernels() { return {run, run_readouts}; }
}  // namespace meetcuda::cpu
