// Sums the weight rows that a list names, for one thread's targets, with many loads in flight.
#pragma once

#include "block.cuh"

namespace meetcuda::cuda {

// A list names a row by its offset in the weights, in units of this many bytes.
constexpr unsigned kRowUnit = kNeuronPadding;

MEET_DEVICE unsigned row_entry(int neuron, const Shape& s) {
  return neuron * (static_cast<unsigned>(s.width) / kRowUnit);
}

// Sums the four bytes of many words apart. Whole words are added with wrap-around, and so are
// their odd bytes alone, two to a register. The even bytes' sums are the difference.
class ByteSums {
 public:
  static constexpr int kMaxWords = 256;  // this many bytes always sum within 16 bits

  MEET_DEVICE void add(uint32_t word, int times = 1) {
    whole_ += word * times;
    odd_ += __byte_perm(word, 0, 0x4341) * times;
  }

  // A float with the exponent of 2^23 and a sum as its low bits is 2^23 plus that sum. Some cards
  // take four times as long to convert an integer.
  MEET_DEVICE Floats totals() const {
    constexpr float kOffset = 0x1p23f;
    const uint32_t pairs[] = {whole_ - (odd_ << 8), odd_};
    Floats sums;
    for (int j = 0; j < kQuad; ++j) {
      const uint32_t bits =
          __byte_perm(pairs[j % 2], bit_cast<uint32_t>(kOffset), j < 2 ? 0x7610 : 0x7632);
      sums.at[j] = bit_cast<float>(bits) - kOffset;
    }
    return sums;
  }

 private:
  uint32_t whole_ = 0, odd_ = 0;
};

// The weights onto kQuads adjacent quads of neurons.
template <int kQuads>
class Columns {
 public:
  struct alignas(kQuads * sizeof(uint32_t)) Words {
    uint32_t at[kQuads];
  };

  // Loads that are under way until they are added.
  template <int kRows>
  struct Request {
    Words rows[kRows];

    MEET_DEVICE void add_to(ByteSums (&sums)[kQuads]) const {
#pragma unroll
      for (int n = 0; n < kRows; ++n) {
        for (int q = 0; q < kQuads; ++q) sums[q].add(rows[n].at[q]);
      }
    }
  };

  MEET_DEVICE void load(const uint8_t* first_column) {
    weights_ = kept(first_column);
    first_row_ = row(0);
  }

  template <int kRows>
  MEET_DEVICE Request<kRows> request(const unsigned* list) const {
    Request<kRows> request;
#pragma unroll
    for (int n = 0; n < kRows; n += kQuad) {
      const Quad<unsigned> entries = quad(list + n);
      for (int j = 0; j < kQuad; ++j) request.rows[n + j] = row(entries.at[j]);
    }
    return request;
  }

  // The zeros past a list's end bring in row 0. Taking it out again costs less than a test before
  // each load. `left` is the list's length less the rows that were summed.
  MEET_DEVICE void drop_padding(ByteSums (&sums)[kQuads], int left) const {
    for (int q = 0; q < kQuads; ++q) sums[q].add(first_row_.at[q], least(left, 0));
  }

 private:
  MEET_DEVICE Words row(unsigned entry) const {
    const uint8_t* first = weights_ + uint64_t{entry} * kRowUnit;
    if constexpr (kQuads == 1) {
      return {{__ldg(reinterpret_cast<const uint32_t*>(first))}};
    } else {
      return bit_cast<Words>(__ldg(reinterpret_cast<const uint2*>(first)));
    }
  }

  const uint8_t* weights_ = nullptr;
  Words first_row_ = {};
};

}  // namespace meetcuda::cuda
