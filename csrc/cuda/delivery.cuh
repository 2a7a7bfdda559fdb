// Sums the weight rows of the neurons that spiked, for one thread's four targets, or from lists.
#pragma once

#include "block.cuh"

namespace meetcuda::cuda {

// An entry of the spike list is where the neuron's row begins, or in a sparse network twice its
// number; plus one if it is inhibitory.
MEET_DEVICE int32_t spike_entry(int neuron, bool inhibitory, const Shape& s) {
  return neuron * (s.sparse ? 2 : s.width) + inhibitory;
}

// A warp adds one spiker's synapses to the (kBanks, width) totals. The op does not read the lists
// to check them, so whatever points outside is passed over.
MEET_DEVICE void scatter(unsigned* totals, int32_t entry, const Tensors& t, const Shape& s) {
  const uint32_t length = s.synapses, width = s.width;
  const uint32_t begin = t.row_starts[entry >> 1], end = t.row_starts[(entry >> 1) + 1];
  const bool two_planes = s.planes == kBanks;
  if (begin >= length) return;
#pragma unroll 1
  for (uint32_t at = begin + lane(); at < end && at < length; at += kWarpSize) {
    const uint32_t synapse = t.synapses[at], target = synapse >> kTargetShift;
    if (target >= width) continue;
    atomicAdd(totals + (!two_planes && (entry & 1) ? width : 0) + target, synapse & 0xff);
    if (two_planes) atomicAdd(totals + width + target, (synapse >> 8 & 0xff) - kHighByteOffset);
  }
}

// Integer sums are exact, so the order in which warps listed their spikes cannot matter.
struct Levels {
  int32_t banks[kBanks][kQuad] = {};

  MEET_DEVICE void add(const uint8_t* weights, const int32_t* spikes, int count, const Shape& s) {
    constexpr int kMaxRows = 256;  // this many bytes always sum within 16 bits
#pragma unroll 1
    for (int plane = 0; plane < s.planes; ++plane, weights += int64_t{s.width} * s.width) {
#pragma unroll 1
      for (int done = 0; done < count; done += kMaxRows) {
        const int left = count - done;
        add_rows(weights, spikes + done, left < kMaxRows ? left : kMaxRows, plane, 2 - s.planes);
      }
    }
  }

  MEET_DEVICE Floats kick(int count, const Shape& s, const Constants& k) const {
    const int offset = s.planes == kBanks && !s.sparse ? kHighByteOffset * count : 0;
    Floats kicks;
    for (int j = 0; j < kQuad; ++j) {
      kicks.at[j] = synaptic_kick<float>(banks[0][j], banks[1][j] - offset, k);
    }
    return kicks;
  }

 private:
  // One word holds the four weights. Its even and its odd bytes are summed two to a register,
  // once for all rows and once for the second bank's. All loads of a group start before any sum.
  MEET_DEVICE void add_rows(const uint8_t* weights, const int32_t* spikes, int count,
                            uint32_t plane, uint32_t by_kind) {
    constexpr int kInFlight = 8;
    constexpr uint32_t kEvenBytes = 0x00ff00ff;
    uint32_t all[2] = {}, second[2] = {};
#pragma unroll 1
    for (; count > 0; count -= kInFlight, spikes += kInFlight) {
      uint32_t words[kInFlight], entries[kInFlight];
#pragma unroll
      for (int n = 0; n < kInFlight; ++n) {
        // The list has room for a whole group, and what lies past its end is not followed.
        entries[n] = quad(spikes + n / kQuad * kQuad).at[n % kQuad];
        const uint8_t* row = weights + (entries[n] & ~1u);
        words[n] = n < count ? *reinterpret_cast<const uint32_t*>(row) : 0;
      }
#pragma unroll
      for (int n = 0; n < kInFlight; ++n) {
        const uint32_t bank = (entries[n] & by_kind) | plane;
        const uint32_t even = words[n] & kEvenBytes, odd = __byte_perm(words[n], 0, 0x4341);
        all[0] += even;
        all[1] += odd;
        second[0] += even * bank;
        second[1] += odd * bank;
      }
    }
    for (int j = 0; j < kQuad; ++j) {
      const int shift = 16 * (j / 2);
      banks[0][j] += (all[j % 2] - second[j % 2]) >> shift & 0xffff;
      banks[1][j] += second[j % 2] >> shift & 0xffff;
    }
  }
};

}  // namespace meetcuda::cuda
