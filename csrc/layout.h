// The memory that Python and the kernels share. meetcuda/backends/layout.py mirrors it, and a
// test compares the two.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define MEET_INLINE __host__ __device__ __forceinline__
#else
#define MEET_INLINE inline __attribute__((always_inline))
#endif

namespace meetcuda {

constexpr int kMaxChannels = 8;
constexpr int kMaxInputs = 1 + kMaxChannels;
constexpr int kMaxSignals = 256;
constexpr int kMaxCues = 64;
// The sum of this many bytes is still exact as a float.
constexpr int kMaxWidth = 32768;
// Neurons are padded with silent cells to a multiple of this, so that no loop has a tail.
constexpr int kNeuronPadding = 128;
// A dot product is this many interleaved partial sums, then a halving tree, on every device.
constexpr int kDotLanes = 32;

enum Cell { kA, kB, kC, kD, kBias, kCellRows };
enum Neuron { kVoltage, kRecovery, kSynapse, kSynapseRise, kNeuronRows };
enum Trace { kTrace, kTraceRise, kTraceSum, kTraceRows };
// The shadow is a second copy of the timing weights; see Row.
enum Readout { kWhen, kWhat, kShadow, kReadoutRows };
enum Scratch {
  kDrive,
  kSpikes,
  kProduct,
  kRowSums,
  kDowndate,
  kGrowth,
  kBankSums,
  kBankRows,                    // one for each bank
  kBankTotals = kBankRows + 2,  // likewise
  kScratchRows = kBankTotals + 2,
};
constexpr int kPathways = 2;        // kWhen and kWhat
constexpr int kProbeVariables = 3;  // kVoltage, kRecovery and kSynapse

// Weights are bytes, summed in two banks that each have a step. With one plane of bytes, a
// source's row goes to the second bank if it is inhibitory. With two, every source has a row in
// each bank: the low and the high byte of a 16-bit weight, the high one stored plus an offset.
constexpr int kBanks = 2;
constexpr int kHighByteOffset = 128;

enum Flag {
  kLearn = 1,           // each step updates the timing weights
  kDefer = 2,           // ...in the shadow, so that the output does not feel it yet
  kAverage = 4,         // each step adds the trace to its running sum
  kMark = 8,            // at the end, copy the timing weights to the shadow
  kReadIdentity = 16,   // at the end, read the identity from the mean trace and clear the sum
  kLearnIdentity = 32,  // ...and move the identity weights towards the label
  kAllFlags = 63,
};
// The flags' bits from here up count the cue whose readouts a row uses.
constexpr int kCueShift = 8;

// A sparse synapse is one word: its target, then its byte in the second plane, then in the first.
constexpr int kTargetShift = 16;

// A run of steps with constant inputs. Masks hold one bit per input or channel.
struct Row {
  int32_t steps;
  int32_t flags;
  int32_t inputs;
  int32_t teacher;
  int32_t gate;
  int32_t restore;  // at the end, these channels take their timing weights from the shadow
  int32_t label;
  int32_t when_at;   // where the first step goes in when_log and stands in the signals, or -1
  int32_t what_at;   // where the identity goes in what_log and weight_log, or -1
  int32_t probe_at;  // where the first step goes in spike_log and probe_log, or -1
};

struct Constants {
  float dt;
  float rise_keep;          // 1 - dt / τr
  float decay_keep;         // 1 - dt / τd
  float spike_kick;         // κ
  float bank_kick[kBanks];  // κ times the weight of one level
  float noise_sd;
  float when_rate;
  float what_rate;
  float forgetting;  // λ
  float growth;      // 1/λ - 1, given apart because float32 loses it when λ is near 1
  float covariance_bound;
};

struct Counters {
  int64_t clock;  // steps since the network was made; the noise counter
  int64_t row;
  int64_t row_step;
  int64_t averaged_steps;
  int64_t spikes;
  int64_t bounded_updates;  // FORCE updates in which the bound on P held forgetting back
};

// An optional tensor is left out, given once for the batch, or given for each network.
enum Given { kLeftOut, kShared, kForEach };

struct Shape {
  int n_neurons, width;       // real and padded
  int pool_size, pool_width;  // real and padded; the pool is the first neurons
  int planes, channels, inputs, rows;
  int force;  // 1 if there are covariance matrices
  int has_current;
  int when_steps, what_slots, weight_slots, spike_steps, probe_steps, probes;
  int cues;              // each has readouts and covariance matrices of its own
  int linear;            // 1 if the timing readout has no sigmoid
  int sparse, synapses;  // 1 if row_starts and synapses stand in for weights; their length
  int signals;
  int signals_given, teacher_given, gate_given;
  int bin, trace_bins, count_bins;
  int weight_copies;  // 0 if each network has its own
  int patterns;
};

// The ops' tensors. Each has a leading batch dimension before the shape given here.
struct Tensors {
  const float* cells;            // (kCellRows, width)
  const uint8_t* weights;        // (planes, width sources, width targets)
  const uint8_t* inhibitory;     // (width)
  const float* input_weights;    // (inputs, width)
  const float* feedback;         // (channels, width)
  const Constants* constants;    // ()
  const int64_t* noise_key;      // ()
  const Row* program;            // (rows)
  const float* current;          // (has_current, width)
  const int32_t* probe_columns;  // (width), each neuron's column in probe_log or -1
  float* neurons;                // (kNeuronRows, width)
  float* traces;                 // (kTraceRows, pool_width)
  float* readouts;               // (cues * kReadoutRows, channels, pool_width)
  float* covariance;             // (cues * kPathways * force, pool_width, pool_width)
  float* outputs;                // (kPathways, channels)
  Counters* counters;            // ()
  float* when_log;               // (when_steps, channels)
  float* what_log;               // (what_slots, channels)
  float* weight_log;             // (weight_slots, kPathways, channels, pool_width)
  uint8_t* spike_log;            // (spike_steps, width)
  float* probe_log;              // (probe_steps, kProbeVariables, probes)
  float* scratch;                // (kScratchRows, width)
  // The rest are optional, and null if left out.
  const float* signal_weights;  // (signals, width)
  const float* signals;         // (when_steps, signals)
  const float* teacher;         // (when_steps, channels), in place of the rows' masks
  const float* gate;            // likewise
  const int32_t* row_starts;    // (width + 1), where each source's synapses begin
  const uint32_t* synapses;     // (synapses)
  float* trace_log;             // (trace_bins, pool_width), the sum over each bin's steps
  float* count_log;             // (count_bins, width), the spikes in each bin
  // With weight_index, the first dimension of weights, row_starts and synapses counts copies that
  // networks share.
  const int32_t* weight_index;      // (), this network's copy
  const int32_t* row_patterns;      // (rows), each row's pattern or -1; see patterns.h
  const float* pattern_currents;    // (patterns, width)
  const uint8_t* pattern_silenced;  // (patterns, width)
};

struct Batch {
  Tensors tensors;
  Shape shape;
  int size;
  int64_t budget;  // a network pauses once it has done this much work; see step_work
};

// Only the device may have seen the index, so it is kept in range here.
static MEET_INLINE int64_t weight_copy(const Batch& batch, int64_t index) {
  if (batch.shape.weight_copies == 0) return index;
  const int copy = batch.tensors.weight_index[index];
  return copy >= 0 && copy < batch.shape.weight_copies ? copy : 0;
}

// The tensors of one network of the batch.
static MEET_INLINE Tensors member(const Batch& batch, int64_t index) {
  const Shape& s = batch.shape;
  const int64_t wide = index * s.width;
  const int64_t pooled = index * s.pool_width;
  const int64_t copy = weight_copy(batch, index);
  Tensors t = batch.tensors;
  t.cells += wide * kCellRows;
  t.weights += s.sparse ? 0 : copy * s.width * s.width * s.planes;
  t.inhibitory += wide;
  t.input_weights += wide * s.inputs;
  t.feedback += wide * s.channels;
  t.constants += index;
  t.noise_key += index;
  t.program += index * s.rows;
  t.current += wide * s.has_current;
  t.probe_columns += wide;
  t.neurons += wide * kNeuronRows;
  t.traces += pooled * kTraceRows;
  t.readouts += pooled * s.cues * kReadoutRows * s.channels;
  t.covariance += pooled * s.pool_width * s.cues * kPathways * s.force;
  t.outputs += index * kPathways * s.channels;
  t.counters += index;
  t.when_log += index * s.when_steps * s.channels;
  t.what_log += index * s.what_slots * s.channels;
  t.weight_log += pooled * s.weight_slots * kPathways * s.channels;
  t.spike_log += wide * s.spike_steps;
  t.probe_log += index * s.probe_steps * kProbeVariables * s.probes;
  t.scratch += wide * kScratchRows;
  const int64_t steps = index * s.when_steps;
  t.signal_weights += wide * s.signals;
  t.signals += s.signals_given == kForEach ? steps * s.signals : 0;
  t.teacher += s.teacher_given == kForEach ? steps * s.channels : 0;
  t.gate += s.gate_given == kForEach ? steps * s.channels : 0;
  t.row_starts += copy * (s.width + 1) * s.sparse;
  t.synapses += copy * s.synapses;
  t.trace_log += pooled * s.trace_bins;
  t.count_log += wide * s.count_bins;
  t.row_patterns += s.patterns > 0 ? index * s.rows : 0;
  t.pattern_currents += wide * s.patterns;
  t.pattern_silenced += wide * s.patterns;
  return t;
}

// P is symmetric, so row i is stored only to the end of its 32 × 32 block on the diagonal. Entry
// i of P r is the sum down column i, in row order, from that block on; plus the dot product of
// row i up to that block.
static MEET_INLINE int diagonal_block(int i) { return i / kDotLanes * kDotLanes; }

static MEET_INLINE bool has_bit(int32_t mask, int bit) { return (mask >> bit) & 1; }

static MEET_INLINE int cue_of(const Row& row) { return row.flags >> kCueShift; }

// A step's place in when_log and in the signals, or -1 if its row has none.
static MEET_INLINE int signal_step(const Row& row, int64_t row_step) {
  return row.when_at < 0 ? -1 : row.when_at + static_cast<int>(row_step);
}

static MEET_INLINE float teacher_at(const Tensors& t, const Shape& s, const Row& row, int at,
                                    int channel) {
  if (s.teacher_given && at >= 0) return t.teacher[int64_t{at} * s.channels + channel];
  return has_bit(row.teacher, channel) ? 1.0f : 0.0f;
}

static MEET_INLINE float gate_at(const Tensors& t, const Shape& s, const Row& row, int at,
                                 int channel) {
  if (s.gate_given && at >= 0) return t.gate[int64_t{at} * s.channels + channel];
  return has_bit(row.gate, channel) ? 1.0f : 0.0f;
}

// Under a real-valued gate that is shut for every channel, FORCE's P rests too.
static MEET_INLINE bool learns_at(const Tensors& t, const Shape& s, const Row& row, int at) {
  if (!(row.flags & kLearn)) return false;
  bool open = !s.gate_given || at < 0;
  for (int c = 0; !open && c < s.channels; ++c) open = gate_at(t, s, row, at, c) != 0.0f;
  return open;
}

// Roughly the numbers a step reads. Counting work, not steps, keeps a call short however large
// or active the network is.
static MEET_INLINE int64_t step_work(const Shape& s, const Row& row, int spike_count) {
  const int64_t covariance = s.force && (row.flags & kLearn) ? s.pool_width : 0;
  const int64_t row_work = s.sparse ? int64_t{32} * (s.synapses / s.width) : s.planes * s.width;
  return int64_t{s.width} * (32 + 4 * s.signals) + row_work * spike_count +
         4 * covariance * covariance;
}

// What the step op makes of its row. It sets every count and offset itself, so a row that only
// the device has seen cannot send a write out of bounds.
static MEET_INLINE Row single_step(Row row, const Shape& s) {
  row.steps = 1;
  row.flags &= kAllFlags;
  row.when_at = row.what_at = -1;
  row.probe_at = s.spike_steps > 0 || s.probe_steps > 0 ? 0 : -1;
  return row;
}

}  // namespace meetcuda
