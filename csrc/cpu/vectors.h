// Explicit vectors of MEET_LANES numbers. Each instruction set includes this once, and then
// defines the primitives declared here.
#pragma once

#include "../arithmetic.h"

namespace meetcuda::cpu {
namespace {

constexpr int kLanes = MEET_LANES;
using Floats = float __attribute__((vector_size(4 * kLanes)));
using Shorts = int16_t __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));
using Uints = uint32_t __attribute__((vector_size(4 * kLanes)));

MEET_INLINE Floats square_root(Floats x);
// One bit per lane.
MEET_INLINE uint32_t at_least(Floats x, float limit);
// Both load as many numbers as the result has lanes.
MEET_INLINE Shorts widen(const uint8_t* from);
MEET_INLINE Ints widen(const int16_t* from);

MEET_INLINE Floats to_floats(Ints x) { return __builtin_convertvector(x, Floats); }

struct Vector {
  using Float = Floats;
  using Bits = Uints;
  static MEET_INLINE Floats to_float(Uints x) { return to_floats(bit_cast<Ints>(x)); }
  static MEET_INLINE Floats root(Floats x) { return square_root(x); }
};

template <class V = Floats>
MEET_INLINE V load(const void* from) {
  V value;
  __builtin_memcpy(&value, from, sizeof value);
  return value;
}

// Unlike memcpy, a typed store tells the compiler that no pointer or count has changed.
template <class T, class V>
MEET_INLINE void store(T* to, V value) {
  typedef T Unaligned __attribute__((vector_size(sizeof(V)), aligned(sizeof(T))));
  *reinterpret_cast<Unaligned*>(to) = value;
}

MEET_INLINE int least(int x, int y) { return x < y ? x : y; }

MEET_INLINE Floats splat(float x) { return x - Floats{}; }

MEET_INLINE Uints counting_from(int first) {
  constexpr uint32_t kOffsets[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load<Uints>(kOffsets) + static_cast<uint32_t>(first);
}

// The vectors that make up a dot product's partial sums.
constexpr int kParts = kDotLanes / kLanes;

using Four = float __attribute__((vector_size(16)));

// Down to four sums, in the order of a warp's shuffle reduction, whatever the vector width.
MEET_INLINE Four folded(const Floats (&parts)[kParts]) {
  Floats half[kParts / 2];
  for (int p = 0; p < kParts / 2; ++p) half[p] = parts[p] + parts[p + kParts / 2];
  Four sums[4];
  __builtin_memcpy(sums, half, sizeof sums);
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

MEET_INLINE float total(const Floats (&parts)[kParts]) {
  const Four sum = folded(parts);
  return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

MEET_INLINE float dot(const float* x, const float* y, int length) {
  Floats parts[kParts] = {};
  for (int64_t i = 0; i < length; i += kDotLanes) {
#pragma GCC unroll 8
    for (int p = 0; p < kParts; ++p)
      parts[p] += load(x + i + p * kLanes) * load(y + i + p * kLanes);
  }
  return total(parts);
}

MEET_INLINE void add_scaled(float* to, const float* x, float scale, int length) {
  for (int i = 0; i < length; i += kLanes) store(to + i, load(to + i) + scale * load(x + i));
}

MEET_INLINE void copy(float* to, const float* from, int length) {
  __builtin_memcpy(to, from, length * sizeof(float));
}

}  // namespace
}  // namespace meetcuda::cpu
