// What the warps of the pipelined kernel hand one another from one step to the next.
#pragma once

#include <cstddef>

#include "pool_vector.cuh"

namespace meetcuda::cuda {

constexpr int kMaxPipelinedWidth = kNeuronsPerSweep;

// Each bank lists the weight rows that it must sum. Past its end a list holds zeros, and there is
// room for a whole request of them.
constexpr int kMaxRequest = 32;
constexpr unsigned kListLength = kMaxPipelinedWidth + kMaxRequest;

// The two lists' ends are byte offsets in the halves of one word, so that one atomic claims places
// in both.
constexpr unsigned kEntryBytes = sizeof(unsigned), kEmptyLists = kListLength * kEntryBytes << 16;
MEET_DEVICE unsigned one_place(int bank) { return kEntryBytes << 16 * bank; }
MEET_DEVICE unsigned end_of(unsigned ends, int bank) {
  return __byte_perm(ends, 0, bank == 0 ? 0x4410 : 0x4432);
}

// The results of one step.
struct alignas(16) Slot {
  float when[kMaxChannels];
  unsigned ends;
  unsigned earlier_spikes;  // of the launch's steps before this one, with wrap-around
  alignas(16) unsigned lists[kBanks][kListLength];
  float synapse[kMaxPipelinedWidth];
  float trace[kMaxPipelinedWidth];  // of the step after this one; only the pool's share exists

  MEET_DEVICE int count(int bank) const {
    return static_cast<int>(end_of(ends - kEmptyLists, bank) / kEntryBytes);
  }

  // With two planes, every spike is in both lists.
  MEET_DEVICE unsigned spikes_so_far(const Shape& s) const {
    return earlier_spikes + count(0) + (s.planes == 1 ? count(1) : 0);
  }

  MEET_DEVICE unsigned& entry_at(unsigned claimed, int bank) {
    return *reinterpret_cast<unsigned*>(reinterpret_cast<char*>(lists) + end_of(claimed, bank));
  }
};

// A step reads the last slot and fills the next, while the spare one's lists are emptied. So
// nothing is both read and written between two barriers, and one barrier a step is enough.
class Slots {
 public:
  static MEET_INLINE unsigned bytes(const Shape& s) { return 3 * bytes_each(s); }

  MEET_DEVICE explicit Slots(const Shape& s) : next_(bytes_each(s)), spare_(2 * bytes_each(s)) {}

  MEET_DEVICE Slot& last() const { return at(last_); }
  MEET_DEVICE Slot& next() const { return at(next_); }
  MEET_DEVICE Slot& spare() const { return at(spare_); }

  MEET_DEVICE void turn() {
    const unsigned read = last_;
    last_ = next_;
    next_ = spare_;
    spare_ = read;
  }

  // By the whole block. The traces' padding, and the outputs of absent channels, then stay zero.
  MEET_DEVICE static void clear(const Shape& s, unsigned threads) {
#pragma unroll 1
    for (unsigned i = threadIdx.x; i < bytes(s) / sizeof(Floats); i += threads)
      shared_memory[i] = {};
  }

 private:
  static MEET_INLINE unsigned bytes_each(const Shape& s) {
    return offsetof(Slot, trace) + padded_pool(s.pool_width) * sizeof(float);
  }

  MEET_DEVICE static Slot& at(unsigned offset) {
    return *reinterpret_cast<Slot*>(&shared<char>() + offset);
  }

  unsigned last_ = 0, next_, spare_;
};

}  // namespace meetcuda::cuda
