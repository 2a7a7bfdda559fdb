// Sums the rows of a sparse network, one synapse at a time.
#pragma once

#include "vectors.h"

namespace meetcuda::cpu {
namespace {

// The op does not read the synapses to check them. A target is 16 bits, so 16-bit sums with this
// much room need no check; 32-bit totals, in the scratch tensor, get a masked target.
constexpr int kSparseSums = (1 << kTargetShift) + kMaxWidth;

// Adds to one bank's sums, or with two planes to (kBanks, width). They wrap if they overflow.
template <bool kTwoPlanes, class Sum>
__attribute__((noinline)) void scatter(Sum* sums, const int32_t* spikes, int count,
                                       const Tensors& t, const Shape& s) {
  constexpr int kAhead = 6, kBatch = 8, kPerLine = 16;
  const uint32_t length = s.synapses, width = s.width;
  const uint32_t mask = sizeof(Sum) == 2 ? ~0u : ~0u >> __builtin_clz(width - 1);
  const int usual_lines = length / width / kPerLine + 2;
  const auto start = [&](int source) {
    const uint32_t at = t.row_starts[source];
    return t.synapses + (at < length ? at : length);
  };
  for (int n = 0; n < count; ++n) __builtin_prefetch(t.row_starts + spikes[n]);
  for (int n = 0; n < count; ++n) {
    // Rows are too short for the hardware to see them coming.
    const uint32_t* coming = start(spikes[least(n + kAhead, count - 1)]);
    for (int line = 0; line < usual_lines; ++line) __builtin_prefetch(coming + line * kPerLine);

    const auto add = [&](uint32_t synapse) {
      Sum* sum = sums + (synapse >> kTargetShift & mask);
      sum[0] += synapse & 0xff;
      if constexpr (kTwoPlanes) sum[width] += (synapse >> 8 & 0xff) - kHighByteOffset;
    };
    // A processor may hold each load back until it knows the last store's address. So several
    // synapses are loaded before any of their stores.
    const uint32_t *at = start(spikes[n]), *const end = start(spikes[n] + 1);
    for (; end - at >= kBatch; at += kBatch) {
      uint32_t batch[kBatch];
      for (int k = 0; k < kBatch; ++k) {
        batch[k] = at[k];
        asm volatile("" : "+r"(batch[k]));  // or the compiler would move the load back
      }
      for (const uint32_t synapse : batch) add(synapse);
    }
    for (; at < end; ++at) add(*at);
  }
}

}  // namespace
}  // namespace meetcuda::cpu
