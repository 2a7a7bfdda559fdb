// What translated kernels call. runtime.cpp defines the ptx_ functions.
#pragma once

#include <stdint.h>
#include <string.h>

// Where shared memory lies among generic addresses.
#define PTX_SHARED_WINDOW (1ull << 40)

// Each checks an access's alignment and bounds, and returns where the host keeps those bytes.
void* ptx_global(uint64_t address, unsigned size);
void* ptx_shared(uint64_t address, unsigned size);
void* ptx_generic(uint64_t address, unsigned size);
void* ptx_param(uint64_t address, unsigned size);

uint64_t ptx_thread(void), ptx_block(void), ptx_blocks(void);
void ptx_barrier(int place);
void ptx_sleep(void);
const uint32_t* ptx_exchange(uint32_t mask, uint32_t value);

static inline float as_float(uint32_t bits) {
  float value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

// A GPU's arithmetic gives one NaN only.
static inline uint32_t from_float(float value) {
  uint32_t bits;
  memcpy(&bits, &value, sizeof bits);
  return value == value ? bits : 0x7fffffff;
}

// A shift by more than the width shifts everything out.
static inline uint64_t shift_left(uint64_t x, uint32_t by) { return by < 64 ? x << by : 0; }
static inline uint64_t shift_right_unsigned(uint64_t x, uint32_t by) {
  return by < 64 ? x >> by : 0;
}
static inline int64_t shift_right_signed(int64_t x, uint32_t by) {
  return x >> (by < 64 ? by : 63);
}

static inline uint32_t clz(uint32_t x) { return x ? __builtin_clz(x) : 32; }

static inline uint32_t bfe(uint32_t x, uint32_t at, uint32_t length) {
  return x >> at & ((1ull << length) - 1);
}

static inline uint32_t bfi(uint32_t field, uint32_t x, uint32_t at, uint32_t length) {
  const uint32_t mask = ((1ull << length) - 1) << at;
  return (x & ~mask) | (field << at & mask);
}

// Each digit of the selector picks a byte, or with its top bit set, that byte's sign.
static inline uint32_t prmt(uint32_t low, uint32_t high, uint32_t selector) {
  uint32_t chosen = 0;
  for (int n = 0; n < 4; ++n, selector >>= 4) {
    const uint8_t byte = ((uint64_t)high << 32 | low) >> 8 * (selector & 7);
    chosen |= (uint32_t)(selector & 8 ? 0xff * (byte >> 7) : byte) << 8 * n;
  }
  return chosen;
}

static inline uint32_t ballot(const uint32_t* votes) {
  uint32_t bits = 0;
  for (int lane = 0; lane < 32; ++lane) bits |= (uint32_t)(votes[lane] != 0) << lane;
  return bits;
}
