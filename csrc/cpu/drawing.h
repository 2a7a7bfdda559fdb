// Draws recurrent weights as meetcuda/synapses.py defines them, several times as fast as NumPy.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>

namespace meetcuda::cpu {

// NumPy's PCG64: a linear congruential step of 128 bits, then a folding and a rotation.
struct Pcg64 {
  unsigned __int128 state, increment;

  uint64_t next() {
    constexpr auto kMultiplier =
        static_cast<unsigned __int128>(0x2360ed051fc65da4) << 64 | 0x4385df649fccf645;
    state = state * kMultiplier + increment;
    const uint64_t folded = static_cast<uint64_t>(state >> 64) ^ static_cast<uint64_t>(state);
    const unsigned rotation = state >> 122;
    return folded >> rotation | folded << (-rotation & 63);
  }
};

// A level is the number of edges at or below a 32-bit draw. The table has it by a draw's first 16
// bits, or has the highest level where it is unsure.
inline void draw_levels(Pcg64 bits, std::span<const double> edges, const uint8_t* table,
                        std::span<uint8_t> levels) {
  const auto level = [=](uint32_t draw) -> uint8_t {
    const uint8_t known = table[draw >> 16];
    if (known < edges.size()) [[likely]]
      return known;
    return std::upper_bound(edges.begin(), edges.end(), draw) - edges.begin();
  };
  for (size_t i = 0; i + 1 < levels.size(); i += 2) {
    const uint64_t draws = bits.next();
    levels[i] = level(draws);
    levels[i + 1] = level(draws >> 32);
  }
  if (levels.size() % 2) levels.back() = level(bits.next());
}

}  // namespace meetcuda::cpu
