// Moves the bytes that a step must move, and computes next to nothing.
#include <cstdint>

using Line = int64_t __attribute__((vector_size(64), aligned(4)));

constexpr int kGroup = 8;

#ifdef __x86_64__
#define WIDEST __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define WIDEST
#endif

// Each step reads `constant_rows` and rewrites `state_rows` rows of floats, and reads the weight
// rows of the neurons that spiked in a real run: spikes[starts[step]] to spikes[starts[step + 1]].
extern "C" WIDEST void stream(Line* floats, int constant_rows, int state_rows, const Line* weights,
                              int width, const int32_t* spikes, const int64_t* starts, int steps) {
  const int float_lines = width / 16, weight_lines = width / 64;
  Line* state = floats + constant_rows * float_lines;
  for (int step = 0; step < steps; ++step) {
    Line seen = {};
    // Several rows at once, from end to end, keep the most loads in flight.
    for (int64_t n = starts[step], last = starts[step + 1] - 1; n <= last; n += kGroup) {
      const Line* rows[kGroup];
      for (int k = 0; k < kGroup; ++k) {
        rows[k] = weights + int64_t{spikes[n + k < last ? n + k : last]} * weight_lines;
      }
      for (int i = 0; i < weight_lines; ++i) {
        for (const Line* row : rows) seen ^= row[i];
      }
    }
    for (int i = 0; i < constant_rows * float_lines; ++i) seen ^= floats[i];
    for (int i = 0; i < state_rows * float_lines; ++i) state[i] ^= seen;
  }
}
