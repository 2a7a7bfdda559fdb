// FORCE's matrix P on the chip, and the update of least_squares.cuh with the same sums in the same
// order.
#pragma once

#include <cstddef>

#include "least_squares.cuh"

namespace meetcuda::cuda {

// P is dealt out in bands of 32 rows, each as wide as it is stored; see diagonal_block. Of each
// band a warp has four rows, and a lane their entries in every 32nd column. So a thread has 144
// entries of the first eight bands in its registers. The last two do not fit there, and lie in
// shared memory.
class HeldCovariance {
 public:
  static constexpr int kMaxPool = kSmallPool;

  // Only those of the last bands' rows that the pool has take room.
  static MEET_INLINE size_t shared_bytes(const Shape& s) {
    const int rows = s.pool_size > kHeldRows ? s.pool_size - kHeldRows : 0;
    return offsetof(Room, last_bands) + (rows + kQuad - 1) / kQuad * sizeof(Floats[kMaxPool]);
  }

  MEET_DEVICE HeldCovariance(const Shape& s, const Constants& k)
      : warp_(warp_in_block()), s_(s), k_(k) {}

  MEET_DEVICE void load(const float* matrix) {
    for_own_entries(matrix, [](float& held, const float& stored) { held = stored; });
    for_own_columns([&](int j) {
      room().diagonal[j] = j < s_.pool_width ? matrix[j * s_.pool_width + j] : 0.0f;
      room().row_sums[j] = 0.0f;
    });
  }

  MEET_DEVICE void store(float* matrix) {
    for_own_entries(matrix, [](float held, float& stored) { stored = held; });
  }

  // Taking in a sample begins here, after a barrier of the caller's. The last two warps come back
  // early, so the caller has work for them before it finishes.
  MEET_DEVICE void start(const float* activity) {
    warp_ = warp_in_block();  // so that no address is kept from one update to the next
    for_own_columns([&](int j) { room().activity[j] = j < s_.pool_width ? activity[j] : 0.0f; });
    __syncthreads();  // the activity is whole
    column_sum_ = 0.0f;
    add_to_columns<0, 3>();
  }

  MEET_DEVICE LeastSquaresUpdate finish() {
    PoolVector<kMaxPool> x;
    x.load(room().activity, kMaxPool);
    multiply(x);
    __syncthreads();  // the sums of the rows and the columns are whole

    // Every warp forms the same sum, which is cheaper than one more barrier to share it.
    float sum = 0.0f;
    for (int block = 0; block < kBands; ++block) sum += x[block] * product(column(block));
    const float inverse = 1.0f / (k_.forgetting + warp_total(sum));
    const float inverse_root = Scalar::root(inverse);
    for_own_columns([&](int j) {
      const float downdate = flush<Scalar>((room().results.product[j] = product(j)) * inverse_root);
      const float diagonal = room().diagonal[j], growth = allowed_growth(diagonal, downdate, k_);
      room().results.downdate[j] = downdate;
      room().results.growth[j] = growth;
      room().diagonal[j] = updated_covariance<true>(diagonal, downdate, downdate, growth, growth);
    });
    __syncthreads();  // the product, the downdate and the growth are whole

    if (k_.growth <= 0) {
      apply_update<false>();
      return {{room().results.product, inverse}, false};
    }
    apply_update<true>();
    return {{room().results.product, inverse}, is_bounded(room().results.growth, s_, k_)};
  }

 private:
  static constexpr int kBands = kMaxPool / kDotLanes, kHeldBands = 8;
  static constexpr int kHeldRows = kHeldBands * kDotLanes;
  static constexpr int kColumnsEach = (kMaxPool + kThreads - 1) / kThreads;
  static_assert(kWarps * kQuad == kDotLanes && kHeldRows == kThreads);

  static constexpr int kTermBlocks = 9;

  struct Results {
    float product[kMaxPool], downdate[kMaxPool], growth[kMaxPool];
  };

  struct Room {
    Mailbox mailbox;  // the team's
    float activity[kMaxPool], diagonal[kMaxPool], row_sums[kMaxPool], column_sums[kMaxPool];
    union {
      Floats terms[kWarps][kTermBlocks * kDotLanes];  // some bands' share of the columns' sums
      Results results;
    };
    Floats last_bands[(kBands - kHeldBands) * kWarps][kMaxPool];
  };

  static constexpr MEET_INLINE int blocks_before(int band) { return band * (band + 1) / 2; }
  MEET_DEVICE static Room& room() { return shared<Room>(); }
  MEET_DEVICE static int column(int block) { return block * kDotLanes + lane(); }
  MEET_DEVICE static float product(int j) { return room().column_sums[j] + room().row_sums[j]; }

  // The last band is seldom full. Its first rows go to the warps that have the least else to do.
  MEET_DEVICE int first_row(int band) const {
    return band * kDotLanes + (band == kBands - 1 ? (warp_ + 5) & (kWarps - 1) : warp_) * kQuad;
  }

  MEET_DEVICE bool exists(int band) const {
    return band < kHeldBands || first_row(band) < s_.pool_size;
  }

  MEET_DEVICE Floats& own(int band, int block) {
    return band < kHeldBands
               ? held_[band][block]
               : room().last_bands[unsigned(first_row(band) - kHeldRows) / kQuad][column(block)];
  }

  // The rows past the pool's end stay zero.
  template <class Entry, class Body>
  MEET_DEVICE void for_own_entries(Entry* matrix, Body body) {
    const int width = afresh(s_.pool_width);
    warp_ = warp_in_block();
    for_own_bands([&](int band) {
      const int row = first_row(band);
      if (row >= s_.pool_size) return;
      Entry* rows = matrix + row * width + lane();
      for_blocks(band, [&](int block) {
        for (int n = 0; n < kQuad; ++n)
          body(own(band, block).at[n], rows[n * width + block * kDotLanes]);
      });
    });
  }

  template <class Body>
  MEET_DEVICE void for_own_bands(Body body) const {
#pragma unroll
    for (int band = kBands - 1; band >= 0; --band) {
      if (exists(band)) body(band);
    }
  }

  template <class Body>
  MEET_DEVICE static void for_blocks(int band, Body body) {
#pragma unroll
    for (int block = 0; block < kBands; ++block) {
      if (block <= band) body(block);
    }
  }

  template <class Body>
  MEET_DEVICE static void for_own_columns(Body body) {
#pragma unroll
    for (int n = 0; n < kColumnsEach; ++n) {
      const int j = n * kThreads + static_cast<int>(threadIdx.x);
      if (j < kMaxPool) body(j);
    }
  }

  // A row's sum stays within its warp. A column's must be added in the order of the rows, so each
  // band's terms go through shared memory to the column's thread.
  // Warps that have no columns in a band see to the last bands meanwhile.
  MEET_DEVICE void multiply(const PoolVector<kMaxPool>& x) {
    sum_rows<kBands - 1, 1>(x);
    add_to_columns<3, 5>();
    if (const int block = kHeldBands + kWarps - 1 - warp_; block < kBands) {
      room().column_sums[column(block)] = with_last_bands(0.0f, column(block), block);
    }
    add_to_columns<5, 6>();
    add_to_columns<6, 7>();
    add_to_columns<7, 8>();
    room().column_sums[threadIdx.x] = with_last_bands(column_sum_, threadIdx.x, kHeldBands);
    sum_rows<1, 4>(x);
    sum_rows<5, 4>(x);
  }

  // The bands from kBegin to kEnd, whose blocks together fit the room for terms.
  template <int kBegin, int kEnd>
  MEET_DEVICE void add_to_columns() {
    static_assert(blocks_before(kEnd) - blocks_before(kBegin) <= kTermBlocks);
    if (kBegin * kDotLanes >= s_.pool_size) return;
    const auto terms = [](int band, int warp) {
      return room().terms[warp] + (blocks_before(band) - blocks_before(kBegin)) * kDotLanes;
    };
    if (kBegin > 0) __syncthreads();  // all have read the terms of the bands before
#pragma unroll
    for (int band = kBegin; band < kEnd; ++band) {
      const Floats scales = quad(room().activity + first_row(band));
      for_blocks(band, [&](int block) {
        terms(band, warp_)[column(block)] = times(own(band, block), scales);
      });
    }
    __syncthreads();  // the terms are whole
#pragma unroll
    for (int band = kBegin; band < kEnd; ++band) {
      if (warp_ > band) continue;
#pragma unroll
      for (int warp = 0; warp < kWarps; ++warp)
        add_in_order(column_sum_, terms(band, warp)[threadIdx.x]);
    }
  }

  // These bands are in shared memory already, and need no copy.
  MEET_DEVICE float with_last_bands(float sum, int j, int first_band) const {
    const Floats* rows = room().last_bands[(first_band - kHeldBands) * kWarps] + j;
    const float* scales = room().activity + first_band * kDotLanes;
    const int quads = (s_.pool_size - first_band * kDotLanes + kQuad - 1) >> 2;
#pragma unroll 4
    for (int n = 0; n < quads; ++n) {
      add_in_order(sum, times(rows[n * kMaxPool], quad(scales + n * kQuad)));
    }
    return sum;
  }

  // The rows of several bands share their shuffles.
  template <int kFirst, int kCount>
  MEET_DEVICE void sum_rows(const PoolVector<kMaxPool>& x) {
    if (first_row(kFirst) >= s_.pool_size) return;
    float sums[kCount * kQuad];
#pragma unroll
    for (int band = kFirst; band < kFirst + kCount; ++band) {
      Floats shares = {};
      if (exists(band))
        for_blocks(band - 1, [&](int block) { add_scaled(shares, x[block], own(band, block)); });
      for (int n = 0; n < kQuad; ++n) sums[(band - kFirst) * kQuad + n] = shares.at[n];
    }
    constexpr int kLanesEach = kWarpSize / (kCount * kQuad);
    const int n = lane() / kLanesEach;
    const float total = warp_totals(sums);
    if (lane() % kLanesEach == 0)
      room().row_sums[first_row(kFirst + n / kQuad) + n % kQuad] = total;
  }

  MEET_DEVICE static Floats times(Floats a, Floats b) {
    for (int n = 0; n < kQuad; ++n) a.at[n] *= b.at[n];
    return a;
  }

  MEET_DEVICE static void add_in_order(float& sum, Floats terms) {
    for (const float term : terms.at) sum += term;
  }

  template <bool kForgets>
  MEET_DEVICE void apply_update() {
    PoolVector<kMaxPool> downdate_j, growth_j;
    downdate_j.load(room().results.downdate, kMaxPool);
    growth_j.load(room().results.growth, kMaxPool);
    for_own_bands([&](int band) {
      const Floats downdate_i = quad(room().results.downdate + first_row(band));
      const Floats growth_i = quad(room().results.growth + first_row(band));
      Floats before[kBands];
      for_blocks(band, [&](int block) { before[block] = own(band, block); });
      for_blocks(band, [&](int block) {
        Floats entries = before[block];
        for (int n = 0; n < kQuad; ++n) {
          entries.at[n] = updated_covariance<kForgets>(
              entries.at[n], downdate_i.at[n], downdate_j[block], growth_i.at[n], growth_j[block]);
        }
        own(band, block) = entries;
      });
    });
  }

  int warp_;
  float column_sum_ = 0.0f;
  const Shape& s_;
  const Constants& k_;
  Floats held_[kHeldBands][kHeldBands] = {};  // the compiler drops the blocks above the diagonal
};

}  // namespace meetcuda::cuda
