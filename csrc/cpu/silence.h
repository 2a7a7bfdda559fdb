// Holds silenced neurons at rest. It is a pass of its own, so that a plain step pays nothing.
#pragma once

#include "../patterns.h"
#include "vectors.h"

namespace meetcuda::cpu {
namespace {

class Silence {
 public:
  // `flags` has a byte for each neuron, or is null if none is silenced.
  void choose(const uint8_t* flags, int width) {
    any_ = false;
    for (int first = 0; flags && first < width; first += kWord) {
      uint64_t& word = words_[first / kWord] = 0;
      for (int i = 0; i < kWord; ++i) word |= uint64_t{flags[first + i] != 0} << i;
      any_ |= word != 0;
    }
  }

  // After the neurons' update. `fired` has a bit for each.
  void hold(float* voltage, uint8_t* fired, int begin, int end) const {
    for (int first = begin; any_ && first < end; first += kWord) {
      const uint64_t word = words_[first / kWord];
      const uint64_t others = load<uint64_t>(fired + first / 8) & ~word;
      memcpy(fired + first / 8, &others, sizeof others);
      if (~word == 0) {
        for (int i = 0; i < kWord; i += kLanes)
          store(voltage + first + i, Floats{} + kSilencedVoltage);
        continue;
      }
      for (uint64_t left = word; left; left &= left - 1)
        voltage[first + __builtin_ctzll(left)] = kSilencedVoltage;
    }
  }

 private:
  static constexpr int kWord = 64;

  uint64_t words_[kMaxWidth / kWord];
  bool any_ = false;
};

}  // namespace
}  // namespace meetcuda::cpu
