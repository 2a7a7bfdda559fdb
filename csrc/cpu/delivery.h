// Sums the weight rows of the neurons that spiked.
#pragma once

#include "scatter.h"

namespace meetcuda::cpu {
namespace {

// Sums are kept in 16 bits, twice as many to a vector. They are left for the next step's pass
// over the neurons to add to the filter, which saves a pass of their own.
class Delivery {
 public:
  Delivery(const Tensors& tensors, const Shape& shape)
      : t_(tensors),
        s_(shape),
        k_(*tensors.constants),
        width_(shape.width),
        rise_(tensors.neurons + kSynapseRise * shape.width),
        rows_(reinterpret_cast<uint32_t*>(tensors.scratch + kBankRows * shape.width)),
        // A sparse target is only masked, so its totals need the spare rows after them.
        totals_(reinterpret_cast<int32_t*>(tensors.scratch +
                                           (shape.sparse ? kBankRows : kBankTotals) * shape.width)),
        sums_(shape.sparse
                  ? sparse_sums_
                  : reinterpret_cast<int16_t*>(tensors.scratch + kBankSums * shape.width)) {
    memset(sums_, 0, kBanks * width_ * sizeof(int16_t));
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
    if (s_.sparse)
      return s_.planes == kBanks ? deliver_sparse<true>(spikes, count)
                                 : deliver_sparse<false>(spikes, count);
    announce(spikes, count);
    sum_columns(0, width_);
  }

  // The two halves of a dense delivery. Threads may sum different ranges of targets at once.
  void announce(const int32_t* spikes, int count) { sort_into_banks(spikes, count, width_); }

  void sum_columns(int begin, int end) {
    if (counts_[0] > kMaxRows || counts_[1] > kMaxRows) return sum_many(begin, end);
    for (int bank = 0; bank < kBanks; ++bank) sum_rows(bank, 0, counts_[bank], begin, end);
  }

  // Pays what is owed. Nothing may be delivered afterwards.
  void settle() {
    const Owed debt = owed();
    for (int i = 0; i < width_; i += kLanes) store(rise_ + i, load(rise_ + i) + debt.at(i, k_));
  }

 private:
  static constexpr int kMaxRows = 128;  // this many bytes always sum within int16
  static constexpr int kGroup = 12;     // the most rows whose pointers x86's registers hold

  void sort_into_banks(const int32_t* spikes, int count, uint32_t row_length) {
    const uint32_t width = width_;
    const bool both = s_.planes == kBanks;
    const uint32_t second_plane = both ? width * width : 0;
    const uint8_t* kinds = t_.inhibitory;
    int firsts = 0, seconds = 0;
    for (int n = 0; n < count; ++n) {
      // Writing to both lists and advancing one avoids a branch that cannot be predicted.
      const bool inhibitory = kinds[spikes[n]];
      rows_[firsts] = spikes[n] * row_length;
      rows_[width + seconds] = spikes[n] * row_length + second_plane;
      firsts += both | !inhibitory;
      seconds += both | inhibitory;
    }
    counts_[0] = firsts;
    counts_[1] = seconds;
  }

  struct Rows {
    const uint8_t* weights;
    const uint32_t* starts;
    int16_t* sums;
    int begin, end;
  };

  void sum_rows(int bank, int first, int count, int begin, int end) {
    static constexpr void (*kFirstGroup[kGroup + 1])(const Rows&, int) = {
        add_rows<0, true>, add_rows<1, true>, add_rows<2, true>,  add_rows<3, true>,
        add_rows<4, true>, add_rows<5, true>, add_rows<6, true>,  add_rows<7, true>,
        add_rows<8, true>, add_rows<9, true>, add_rows<10, true>, add_rows<11, true>,
        add_rows<12, true>};
    const int offset = bank == 1 && s_.planes == kBanks ? kHighByteOffset * count : 0;
    const int first_group = count > 0 ? (count - 1) % kGroup + 1 : 0;
    Rows rows{t_.weights, rows_ + bank * width_ + first, sums_ + bank * width_, begin, end};
    kFirstGroup[first_group](rows, -offset);
    rows.starts += first_group;
    for (int n = first_group; n < count; n += kGroup, rows.starts += kGroup) {
      add_rows<kGroup, false>(rows, 0);
    }
  }

  // A few rows from end to end, which is the pattern that hardware prefetchers follow.
  template <int kRows, bool kFirst>
  static void add_rows(const Rows& group, int start) {
    int16_t* sums = group.sums;
    const uint8_t* rows[kGroup];
    for (int n = 0; n < kRows; ++n) rows[n] = group.weights + group.starts[n];
#pragma GCC unroll 2
    for (int64_t i = group.begin, end = group.end; i < end; i += 2 * kLanes) {
      Shorts sum = kFirst ? Shorts{} + static_cast<int16_t>(start) : load<Shorts>(sums + i);
      for (int n = 0; n < kRows; ++n) sum += widen(rows[n] + i);
      store(sums + i, sum);
    }
  }

  // Too many spikes for 16 bits: total them in 32 and pay at once.
  void sum_many(int begin, int end) {
    for (int bank = 0; bank < kBanks; ++bank) {
      int32_t* totals = totals_ + bank * width_;
      int16_t* sums = sums_ + bank * width_;
      memset(totals + begin, 0, (end - begin) * sizeof *totals);
      for (int first = 0; first < counts_[bank]; first += kMaxRows) {
        sum_rows(bank, first, least(counts_[bank] - first, kMaxRows), begin, end);
        for (int i = begin; i < end; i += kLanes) {
          store(totals + i, load<Ints>(totals + i) + widen(sums + i));
        }
      }
      memset(sums + begin, 0, (end - begin) * sizeof *sums);
    }
    pay_totals(begin, end);
  }

  // Few sparse rows meet at one target, so 16 bits nearly always do. A bank at a time, they stay in
  // the nearest cache.
  template <bool kTwoPlanes>
  void deliver_sparse(const int32_t* spikes, int count) {
    constexpr int kLists = kTwoPlanes ? 1 : kBanks;
    sort_into_banks(spikes, count, 1);
    bool fits = true;
    for (int list = 0; fits && list < kLists; ++list) {
      int16_t* const sums = sums_ + list * width_;
      memset(sums, 0, kBanks / kLists * width_ * sizeof *sums);
      const int32_t* sources = reinterpret_cast<const int32_t*>(rows_ + list * width_);
      for (int done = 0, all = counts_[list]; fits && done < all; done += kMaxRows) {
        scatter<kTwoPlanes>(reinterpret_cast<uint16_t*>(sums), sources + done,
                            least(all - done, kMaxRows), t_, s_);
        fits = all <= kMaxRows ||
               (in_range(sums, 0) && (!kTwoPlanes || in_range(sums + width_, -0x4000)));
      }
    }
    if (fits) return;
    memset(sums_, 0, kBanks * width_ * sizeof *sums_);
    memset(totals_, 0, kBanks * width_ * sizeof *totals_);
    // The totals lie over the sorted lists, so each spiker's bank is looked up afresh.
    for (int n = 0; n < count; ++n) {
      int32_t* const totals = totals_ + (!kTwoPlanes && t_.inhibitory[spikes[n]] ? width_ : 0);
      scatter<kTwoPlanes>(reinterpret_cast<uint32_t*>(totals), spikes + n, 1, t_, s_);
    }
    pay_totals(0, width_);
  }

  // Whether a bank's sums lie in the half of int16 from `low` up. From there, kMaxRows more rows
  // cannot wrap round into that half again, so no overflow goes unseen.
  bool in_range(const int16_t* sums, int low) const {
    using Words = uint16_t __attribute__((vector_size(4 * kLanes)));
    Words seen = {};
    for (int i = 0; i < width_; i += 2 * kLanes)
      seen |= load<Words>(sums + i) - static_cast<uint16_t>(low);
    return at_least(to_floats(bit_cast<Ints>(seen >> 15)), 1.0f) == 0;
  }

  void pay_totals(int begin, int end) {
    const Constants k = k_;
    for (int i = begin; i < end; i += kLanes) {
      const Floats first = to_floats(load<Ints>(totals_ + i));
      const Floats second = to_floats(load<Ints>(totals_ + width_ + i));
      store(rise_ + i, load(rise_ + i) + synaptic_kick(first, second, k));
    }
  }

  const Tensors& t_;
  const Shape& s_;
  const Constants k_;
  const int width_;
  float* const rise_;
  // (kBanks, width): where each spiker's row begins, or if sparse, its number.
  uint32_t* const rows_;
  int32_t* const totals_;
  int16_t* const sums_;
  int counts_[kBanks] = {};
  alignas(64) int16_t sparse_sums_[kSparseSums];
};

}  // namespace
}  // namespace meetcuda::cpu
