// Floors: moving a step's bytes with no arithmetic, and the readouts' arithmetic with no bytes.
#include <cstdint>

// Each step reads `constant_rows` and rewrites `state_rows` rows of floats, and reads the weight
// rows of the neurons that spiked in a real run: spikes[starts[step]] to spikes[starts[step + 1]].
struct Traffic {
  char *floats, *weights;
  const int32_t* spikes;
  const int64_t* starts;
  int64_t constant_rows, state_rows, width, steps;
};

// A vector wider than the registers would be copied through the stack, so each width is compiled.
template <int kBytes>
[[gnu::always_inline]] inline void move_bytes(const Traffic t) {
  typedef int64_t Vector __attribute__((vector_size(kBytes)));
  constexpr int kGroup = 8;
  const int64_t float_vectors = 4 * t.width / kBytes, weight_vectors = t.width / kBytes;
  Vector* constants = reinterpret_cast<Vector*>(t.floats);
  Vector* state = constants + t.constant_rows * float_vectors;
  for (int64_t step = 0; step < t.steps; ++step) {
    Vector seen = {};
    // Several rows at once, from end to end, keep the most loads in flight.
    for (int64_t n = t.starts[step], last = t.starts[step + 1] - 1; n <= last; n += kGroup) {
      const Vector* rows[kGroup];
      for (int k = 0; k < kGroup; ++k) {
        const int64_t source = t.spikes[n + k < last ? n + k : last];
        rows[k] = reinterpret_cast<Vector*>(t.weights + source * t.width);
      }
      for (int64_t i = 0; i < weight_vectors; ++i) {
        for (const Vector* row : rows) seen ^= row[i];
      }
    }
    for (int64_t i = 0; i < t.constant_rows * float_vectors; i += 4) {
      seen ^= (constants[i] | constants[i + 1]) ^ (constants[i + 2] | constants[i + 3]);
    }
#pragma GCC unroll 4
    for (int64_t i = 0; i < t.state_rows * float_vectors; ++i) state[i] ^= seen;
  }
}

#ifdef __x86_64__
[[gnu::target("avx512f")]] static void move_avx512(const Traffic& t) { move_bytes<64>(t); }
[[gnu::target("avx2")]] static void move_avx2(const Traffic& t) { move_bytes<32>(t); }
#endif

extern "C" void stream(char* floats, int constant_rows, int state_rows, char* weights, int width,
                       const int32_t* spikes, const int64_t* starts, int steps) {
  const Traffic traffic{floats, weights, spikes, starts, constant_rows, state_rows, width, steps};
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f")) return move_avx512(traffic);
  if (__builtin_cpu_supports("avx2")) return move_avx2(traffic);
#endif
  move_bytes<16>(traffic);
}

// So many unfused multiplies and as many adds, on registers alone.
template <int kBytes>
[[gnu::always_inline]] inline float multiply_and_add(int64_t pairs, float seed) {
  typedef float Vector __attribute__((vector_size(kBytes)));
  constexpr int kChains = 7;
  const Vector one = Vector{} + seed;
  Vector products[kChains], sums[kChains];
  for (int n = 0; n < kChains; ++n) products[n] = sums[n] = one + static_cast<float>(n);
  for (int64_t done = 0; done < pairs; done += kChains * kBytes / sizeof(float)) {
#pragma GCC unroll 7
    for (int n = 0; n < kChains; ++n) {
      products[n] *= one;
      sums[n] += one;
    }
  }
  Vector total = {};
  for (int n = 0; n < kChains; ++n) total += products[n] + sums[n];
  float lanes[kBytes / sizeof(float)], result = 0;
  __builtin_memcpy(lanes, &total, kBytes);
  for (const float lane : lanes) result += lane;
  return result;
}

#ifdef __x86_64__
[[gnu::target("avx512f")]] static float on_avx512(int64_t n, float x) {
  return multiply_and_add<64>(n, x);
}
[[gnu::target("avx2")]] static float on_avx2(int64_t n, float x) {
  return multiply_and_add<32>(n, x);
}
#endif

extern "C" float arithmetic(int64_t pairs, float seed) {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f")) return on_avx512(pairs, seed);
  if (__builtin_cpu_supports("avx2")) return on_avx2(pairs, seed);
#endif
  return multiply_and_add<16>(pairs, seed);
}
