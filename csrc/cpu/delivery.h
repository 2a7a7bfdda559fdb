// Sums the weight rows of the neurons that spiked.
#pragma once

#include "vectors.h"

namespace meetcuda::cpu {
namespace {

// Sums are kept in 16 bits, twice as many to a vector. They are left for the next step's pass
// over the neurons to add to the filter, which saves a pass of their own.
class Delivery {
 public:
  Delivery(const Tensors& tensors, const Shape& shape)
      : k_(*tensors.constants),
        width_(shape.width),
        planes_(shape.planes),
        weights_(tensors.weights),
        inhibitory_(tensors.inhibitory),
        rise_(tensors.neurons + kSynapseRise * shape.width),
        rows_(reinterpret_cast<uint32_t*>(tensors.scratch + kBankRows * shape.width)),
        totals_(reinterpret_cast<int32_t*>(tensors.scratch + kBankTotals * shape.width)),
        sums_(reinterpret_cast<int16_t*>(tensors.scratch + kBankSums * shape.width)) {
    clear();
  }

  // What is still owed to the filter, for the neurons from i on.
  struct Owed {
    const int16_t *first, *second;
    MEET_INLINE Floats at(int64_t i, const Constants& k) const {
      return synaptic_kick(to_floats(widen(first + i)), to_floats(widen(second + i)), k);
    }
  };
  Owed owed() const { return {sums_, sums_ + width_}; }

  // Replaces what is owed, which the caller must have added by now.
  void deliver(const int32_t* spikes, int count) {
    sort_into_banks(spikes, count);
    if (counts_[0] > kMaxRows || counts_[1] > kMaxRows) return deliver_many();
    for (int bank = 0; bank < kBanks; ++bank) sum_rows(bank, 0, counts_[bank]);
  }

  // Pays what is owed.
  void settle() {
    for (int i = 0; i < width_; i += kLanes) store(rise_ + i, load(rise_ + i) + owed().at(i, k_));
    clear();
  }

 private:
  static constexpr int kMaxRows = 128;  // this many bytes always sum within int16
  static constexpr int kGroup = 8;

  void clear() { __builtin_memset(sums_, 0, kBanks * width_ * sizeof(int16_t)); }

  void sort_into_banks(const int32_t* spikes, int count) {
    const uint32_t width = width_;
    const bool both = planes_ == kBanks;
    const uint32_t second_plane = both ? width * width : 0;
    int firsts = 0, seconds = 0;
    for (int n = 0; n < count; ++n) {
      // Writing to both lists and advancing one avoids a branch that cannot be predicted.
      const bool inhibitory = inhibitory_[spikes[n]];
      rows_[firsts] = spikes[n] * width;
      rows_[width + seconds] = spikes[n] * width + second_plane;
      firsts += both | !inhibitory;
      seconds += both | inhibitory;
    }
    counts_[0] = firsts;
    counts_[1] = seconds;
  }

  void sum_rows(int bank, int begin, int count) {
    static constexpr void (Delivery::* kFirstGroup[kGroup + 1])(int, int, int) = {
        &Delivery::add_rows<0, true>, &Delivery::add_rows<1, true>, &Delivery::add_rows<2, true>,
        &Delivery::add_rows<3, true>, &Delivery::add_rows<4, true>, &Delivery::add_rows<5, true>,
        &Delivery::add_rows<6, true>, &Delivery::add_rows<7, true>, &Delivery::add_rows<8, true>};
    const int offset = bank == 1 && planes_ == kBanks ? kHighByteOffset * count : 0;
    const int first_group = count > 0 ? (count - 1) % kGroup + 1 : 0;
    (this->*kFirstGroup[first_group])(bank, begin, -offset);
    for (int n = first_group; n < count; n += kGroup) add_rows<kGroup, false>(bank, begin + n, 0);
  }

  // A few rows from end to end, which is the pattern that hardware prefetchers follow.
  template <int kRows, bool kFirst>
  void add_rows(int bank, int begin, int start) {
    const int width = width_;
    int16_t* sums = sums_ + bank * width;
    const uint8_t* rows[kGroup];
    for (int n = 0; n < kRows; ++n) rows[n] = weights_ + rows_[bank * width + begin + n];
#pragma GCC unroll 2
    for (int i = 0; i < width; i += 2 * kLanes) {
      Shorts sum = kFirst ? Shorts{} + static_cast<int16_t>(start) : load<Shorts>(sums + i);
      for (int n = 0; n < kRows; ++n) sum += widen(rows[n] + i);
      store(sums + i, sum);
    }
  }

  // Too many spikes for 16 bits: total them in 32 and pay at once.
  void deliver_many() {
    __builtin_memset(totals_, 0, kBanks * width_ * sizeof(int32_t));
    for (int bank = 0; bank < kBanks; ++bank) {
      for (int begin = 0; begin < counts_[bank]; begin += kMaxRows) {
        const int left = counts_[bank] - begin;
        sum_rows(bank, begin, left < kMaxRows ? left : kMaxRows);
        for (int i = bank * width_; i < (bank + 1) * width_; i += kLanes) {
          store(totals_ + i, load<Ints>(totals_ + i) + widen(sums_ + i));
        }
      }
    }
    for (int i = 0; i < width_; i += kLanes) {
      const Floats first = to_floats(load<Ints>(totals_ + i));
      const Floats second = to_floats(load<Ints>(totals_ + width_ + i));
      store(rise_ + i, load(rise_ + i) + synaptic_kick(first, second, k_));
    }
    clear();
  }

  const Constants k_;
  const int width_, planes_;
  const uint8_t *const weights_, *const inhibitory_;
  float* const rise_;
  uint32_t* const rows_;  // (kBanks, width): where each spiker's row begins
  int32_t* const totals_;
  int16_t* const sums_;
  int counts_[kBanks] = {};
};

}  // namespace
}  // namespace meetcuda::cpu
