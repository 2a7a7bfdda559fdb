// Moves the bytes that a step must move, and computes next to nothing.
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
