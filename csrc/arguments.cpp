#include "arguments.h"

#include <algorithm>
#include <initializer_list>
#include <span>
#include <stdexcept>

namespace meetcuda {
namespace {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;
using torch::stable::detail::to;
using Arguments = std::vector<std::optional<Tensor>>;

struct Type {
  ScalarType scalar;
  const char* name;
};
constexpr Type kFloat{ScalarType::Float, "float32"}, kBool{ScalarType::Bool, "bool"};
constexpr Type kByte{ScalarType::Byte, "uint8"}, kInt32{ScalarType::Int, "int32"};
constexpr Type kInt64{ScalarType::Long, "int64"};

struct Argument {
  const char* name;
  Type type;
  int dimensions;
  bool written;
};

// In the order of the schema and of struct Tensors.
constexpr Argument kArguments[] = {
    {"cells", kFloat, 3, false},
    {"weights", kByte, 4, false},
    {"inhibitory", kBool, 2, false},
    {"input_weights", kFloat, 3, false},
    {"feedback", kFloat, 3, false},
    {"constants", kFloat, 2, false},
    {"noise_key", kInt64, 1, false},
    {"program", kInt32, 3, false},
    {"current", kFloat, 3, false},
    {"probe_columns", kInt32, 2, false},
    {"neurons", kFloat, 3, true},
    {"traces", kFloat, 3, true},
    {"readouts", kFloat, 4, true},
    {"covariance", kFloat, 4, true},
    {"outputs", kFloat, 3, true},
    {"counters", kInt64, 2, true},
    {"when_log", kFloat, 3, true},
    {"what_log", kFloat, 3, true},
    {"weight_log", kFloat, 5, true},
    {"spike_log", kBool, 3, true},
    {"probe_log", kFloat, 4, true},
    {"scratch", kFloat, 3, true},
    {"signal_weights", kFloat, 3, false},
    {"signals", kFloat, 3, false},
    {"teacher", kFloat, 3, false},
    {"gate", kFloat, 3, false},
    {"row_starts", kInt32, 2, false},
    {"synapses", kInt32, 2, false},
    {"trace_log", kFloat, 3, true},
    {"count_log", kFloat, 3, true},
    {"weight_index", kInt32, 1, false},
    {"row_patterns", kInt32, 2, false},
    {"pattern_currents", kFloat, 3, false},
    {"pattern_silenced", kBool, 3, false},
};
constexpr int kTensorCount = std::size(kArguments);
constexpr int kRequiredCount = 22;  // the rest follow the numbers in the schema, and may be None
constexpr int kEarlyCount = 30;     // the rest come last, so that released calls by position work
static_assert(sizeof(Tensors) == kTensorCount * sizeof(void*));

constexpr Argument kReadoutArguments[] = {
    {"traces", kFloat, 4, false}, {"spans", kInt32, 3, false},  {"teaching", kFloat, 3, false},
    {"rates", kFloat, 1, false},  {"weights", kFloat, 3, true}, {"outputs", kFloat, 3, true},
};
using Signature = std::span<const Argument>;

// The CUDA kernels load four numbers at a time.
constexpr uintptr_t kAlignment = 16;
constexpr int64_t kMaxLength = int64_t{1} << 30;
constexpr int kMaxThreads = 4096;
constexpr int64_t kMaxCount = int64_t{1} << 62;

[[noreturn]] void refuse(const std::string& message) {
  throw std::invalid_argument("meetcuda: " + message);
}

template <class Sizes>
std::string describe(const Sizes& sizes) {
  std::string text;
  for (const int64_t size : sizes) text += (text.empty() ? "" : ", ") + std::to_string(size);
  return "(" + text + ")";
}

int in_range(const char* name, int64_t value, int64_t low, int64_t high) {
  if (value < low || value > high) {
    refuse(std::string(name) + " is " + std::to_string(value) + ", outside " + std::to_string(low) +
           " to " + std::to_string(high));
  }
  return static_cast<int>(value);
}

uintptr_t address(const Tensor& tensor) { return reinterpret_cast<uintptr_t>(tensor.data_ptr()); }

void check_kind(const Tensor& tensor, const Argument& argument, const Tensor& first,
                const char* first_name) {
  const std::string name = argument.name;
  if (!tensor.defined()) refuse(name + " is undefined");
  if (tensor.scalar_type() != argument.type.scalar) refuse(name + " must be " + argument.type.name);
  if (tensor.dim() != argument.dimensions) {
    refuse(name + " must have " + std::to_string(argument.dimensions) + " dimensions");
  }
  if (!tensor.is_contiguous()) refuse(name + " must be contiguous");
  if (tensor.is_cuda() != first.is_cuda() || tensor.is_cpu() != first.is_cpu() ||
      tensor.get_device_index() != first.get_device_index()) {
    refuse(name + " must be on the same device as " + first_name);
  }
  if (tensor.numel() > 0 && address(tensor) % kAlignment != 0) {
    refuse(name + " must be aligned to 16 bytes");
  }
}

// A write through one argument must not change another that has already been checked.
void check_disjoint(const Arguments& tensors, Signature signature) {
  uintptr_t begin[kTensorCount] = {}, end[kTensorCount] = {};
  for (size_t i = 0; i < signature.size(); ++i) {
    if (!tensors[i]) continue;
    begin[i] = address(*tensors[i]);
    end[i] = begin[i] + tensors[i]->numel() * tensors[i]->element_size();
    for (size_t j = 0; j < i; ++j) {
      if (!signature[i].written && !signature[j].written) continue;
      if (std::max(begin[i], begin[j]) < std::min(end[i], end[j])) {
        refuse(std::string(signature[i].name) + " overlaps " + signature[j].name);
      }
    }
  }
}

class Unpacker {
 public:
  Unpacker(const Arguments& tensors, Signature signature)
      : tensors_(tensors), signature_(signature) {
    for (size_t i = 0; i < signature.size(); ++i) {
      if (tensors[i]) check_kind(*tensors[i], signature[i], *tensors[0], signature[0].name);
    }
  }

  bool has(std::string_view name) const { return find(name).has_value(); }

  int64_t size(std::string_view name, int dimension) const {
    return has(name) ? find(name)->size(dimension) : 0;
  }

  Given given(std::string_view name) const {
    return !has(name) ? kLeftOut : size(name, 0) == 1 ? kShared : kForEach;
  }

  // For a tensor whose first dimension is the batch.
  template <class T>
  void take(T*& pointer, std::string_view name, std::initializer_list<int64_t> inner,
            int given = kForEach) const {
    take_copies(pointer, name, given == kShared ? 1 : size("cells", 0), inner);
  }

  template <class T>
  void take_copies(T*& pointer, std::string_view name, int64_t copies,
                   std::initializer_list<int64_t> inner) const {
    if (!has(name)) return;
    std::vector<int64_t> wanted{copies};
    for (const int64_t length : inner) wanted.push_back(length);
    take_whole(pointer, name, wanted);
  }

  template <class T>
  void take_whole(T*& pointer, std::string_view name, const std::vector<int64_t>& wanted) const {
    const Tensor& tensor = *find(name);
    if (!std::equal(wanted.begin(), wanted.end(), tensor.sizes().begin())) {
      refuse(std::string(name) + " has shape " + describe(tensor.sizes()) + ", not " +
             describe(wanted));
    }
    pointer = static_cast<T*>(tensor.data_ptr());
  }

  // A device's values are not fetched for this. Its kernels keep them in range instead.
  void check_indices(const char* name, int low, int high) const {
    if (!has(name) || !find(name)->is_cpu()) return;
    const auto* first = static_cast<const int32_t*>(find(name)->data_ptr());
    for (int64_t i = 0, count = find(name)->numel(); i < count; ++i)
      in_range(name, first[i], low, high);
  }

 private:
  const std::optional<Tensor>& find(std::string_view name) const {
    int index = 0;
    while (name != signature_[index].name) ++index;
    return tensors_[index];
  }

  const Arguments& tensors_;
  const Signature signature_;
};

int round_up(int value, int multiple) { return (value + multiple - 1) / multiple * multiple; }

void read_optional_shape(const Unpacker& in, Shape& s) {
  if (in.has("signals") != in.has("signal_weights"))
    refuse("signals and signal_weights go together");
  if (in.has("synapses") != in.has("row_starts")) refuse("synapses and row_starts go together");
  s.sparse = in.has("synapses");
  s.synapses = in_range("the length of synapses", in.size("synapses", 1), 0, kMaxLength);
  s.signals = in_range("the count of signals", in.size("signal_weights", 1), 0, kMaxSignals);
  s.signals_given = in.given("signals");
  s.teacher_given = in.given("teacher");
  s.gate_given = in.given("gate");
  const int bins = static_cast<int>((int64_t{s.when_steps} + s.bin - 1) / s.bin);
  s.trace_bins = in.has("trace_log") ? bins : 0;
  s.count_bins = in.has("count_log") ? bins : 0;
  if (in.has("weight_index"))
    s.weight_copies = in_range("the copy count of weights", in.size("weights", 0), 1, kMaxLength);
  for (const char* name : {"pattern_currents", "pattern_silenced"}) {
    if (in.has(name) != in.has("row_patterns"))
      refuse("row_patterns, pattern_currents and pattern_silenced go together");
  }
  s.patterns = in_range("the count of patterns", in.size("pattern_currents", 1), 0, kMaxLength);
}

Shape read_shape(const Unpacker& in, Op op, int64_t n_neurons, int64_t pool_size) {
  Shape s{};
  s.n_neurons = in_range("n_neurons", n_neurons, 1, kMaxWidth);
  s.pool_size = in_range("pool_size", pool_size, 1, n_neurons);
  s.width = round_up(s.n_neurons, kNeuronPadding);
  s.pool_width = round_up(s.pool_size, kDotLanes);
  s.planes = in_range("the plane count of weights", in.size("weights", 1), 1, kBanks);
  s.channels = in_range("the channel count of feedback", in.size("feedback", 1), 1, kMaxChannels);
  s.inputs = in_range("the row count of input_weights", in.size("input_weights", 1), 0, kMaxInputs);
  s.rows = op == Op::kStep ? 1 : in_range("program's length", in.size("program", 1), 0, kMaxLength);
  s.cues =
      in_range("the cue count of readouts", in.size("readouts", 1) / kReadoutRows, 1, kMaxCues);
  s.force = in.size("covariance", 1) > 0;
  s.has_current = in.size("current", 1) > 0;
  s.when_steps = in_range("when_log's length", in.size("when_log", 1), 0, kMaxLength);
  s.what_slots = in_range("what_log's length", in.size("what_log", 1), 0, kMaxLength);
  s.weight_slots = in.size("weight_log", 1) > 0 ? s.what_slots : 0;
  s.spike_steps = in_range("spike_log's length", in.size("spike_log", 1), 0, kMaxLength);
  s.probe_steps = in_range("probe_log's length", in.size("probe_log", 1), 0, kMaxLength);
  s.probes = in_range("probe_log's width", in.size("probe_log", 3), 0, s.width);
  return s;
}

Tensors read_tensors(const Unpacker& in, const Shape& s) {
  Tensors t{};
  in.take(t.cells, "cells", {kCellRows, s.width});
  const int64_t copies = s.weight_copies > 0 ? s.weight_copies : in.size("cells", 0);
  in.take_copies(t.weights, "weights", copies, {s.planes, s.sparse ? 0 : s.width, s.width});
  in.take(t.inhibitory, "inhibitory", {s.width});
  in.take(t.input_weights, "input_weights", {s.inputs, s.width});
  in.take(t.feedback, "feedback", {s.channels, s.width});
  in.take(t.constants, "constants", {sizeof(Constants) / sizeof(float)});
  in.take(t.noise_key, "noise_key", {});
  in.take(t.program, "program", {s.rows, sizeof(Row) / sizeof(int32_t)});
  in.take(t.current, "current", {s.has_current, s.width});
  in.take(t.probe_columns, "probe_columns", {s.width});
  in.take(t.neurons, "neurons", {kNeuronRows, s.width});
  in.take(t.traces, "traces", {kTraceRows, s.pool_width});
  in.take(t.readouts, "readouts", {s.cues * kReadoutRows, s.channels, s.pool_width});
  in.take(t.covariance, "covariance", {s.cues * kPathways * s.force, s.pool_width, s.pool_width});
  in.take(t.outputs, "outputs", {kPathways, s.channels});
  in.take(t.counters, "counters", {sizeof(Counters) / sizeof(int64_t)});
  in.take(t.when_log, "when_log", {s.when_steps, s.channels});
  in.take(t.what_log, "what_log", {s.what_slots, s.channels});
  in.take(t.weight_log, "weight_log", {s.weight_slots, kPathways, s.channels, s.pool_width});
  in.take(t.spike_log, "spike_log", {s.spike_steps, s.width});
  in.take(t.probe_log, "probe_log", {s.probe_steps, kProbeVariables, s.probes});
  in.take(t.scratch, "scratch", {kScratchRows, s.width});
  in.take(t.signal_weights, "signal_weights", {s.signals, s.width});
  in.take(t.signals, "signals", {s.when_steps, s.signals}, s.signals_given);
  in.take(t.teacher, "teacher", {s.when_steps, s.channels}, s.teacher_given);
  in.take(t.gate, "gate", {s.when_steps, s.channels}, s.gate_given);
  in.take_copies(t.row_starts, "row_starts", copies, {s.width + 1});
  in.take_copies(t.synapses, "synapses", copies, {s.synapses});
  in.take(t.trace_log, "trace_log", {s.trace_bins, s.pool_width});
  in.take(t.count_log, "count_log", {s.count_bins, s.width});
  in.take(t.weight_index, "weight_index", {});
  in.take(t.row_patterns, "row_patterns", {s.rows});
  in.take(t.pattern_currents, "pattern_currents", {s.patterns, s.width});
  in.take(t.pattern_silenced, "pattern_silenced", {s.patterns, s.width});
  in.check_indices("weight_index", 0, s.weight_copies - 1);
  in.check_indices("row_patterns", -1, s.patterns - 1);
  return t;
}

bool fits(int64_t at, int64_t steps, int length) {
  return at == -1 || (at >= 0 && at + steps <= length);
}

const char* fault_in(const Row& row, const Shape& s) {
  if (row.steps < 0) return "steps is negative";
  if (row.flags & ((1 << kCueShift) - 1) & ~kAllFlags) return "flags has an unknown bit";
  if (row.flags < 0 || cue_of(row) >= s.cues) return "flags names a cue that has no readouts";
  if (row.inputs >> s.inputs) return "inputs names a row that input_weights lacks";
  if ((row.teacher | row.gate | row.restore | row.label) >> s.channels) {
    return "teacher, gate, restore or label names a channel that does not exist";
  }
  if (!fits(row.when_at, row.steps, s.when_steps)) return "when_at is outside when_log";
  if (!fits(row.what_at, 1, s.what_slots)) return "what_at is outside what_log";
  if (s.spike_steps > 0 && !fits(row.probe_at, row.steps, s.spike_steps)) {
    return "probe_at is outside spike_log";
  }
  if (s.probe_steps > 0 && !fits(row.probe_at, row.steps, s.probe_steps)) {
    return "probe_at is outside probe_log";
  }
  return nullptr;
}

const char* fault_in(const Counters& c, Op op, const Row* program, const Shape& s) {
  for (const int64_t count : {c.clock, c.averaged_steps, c.spikes, c.bounded_updates}) {
    if (count < 0 || count > kMaxCount) return "a count is out of range";
  }
  if (op == Op::kStep) return nullptr;
  if (c.row < 0 || c.row > s.rows) return "row is outside the program";
  const int64_t steps = c.row < s.rows ? program[c.row].steps : 0;
  return c.row_step < 0 || c.row_step > steps ? "row_step is outside its row" : nullptr;
}

}  // namespace

std::string schema(Op op) {
  std::string text = "(";
  char alias = 'a';
  for (int i = 0; i < kTensorCount; ++i) {
    if (i == kRequiredCount) {
      text += "int n_neurons, int pool_size, str instruction_set, ";
      if (op == Op::kRunProgram) text += "int budget, ";
    }
    if (i == kEarlyCount)
      text += "int bin=1, bool linear=False, int threads=0, bool checked=False, ";
    text += kArguments[i].written ? std::string("Tensor(") + alias++ + "!)" : "Tensor";
    const std::string name = kArguments[i].name;
    text += i < kRequiredCount ? " " + name + ", " : "? " + name + "=None, ";
  }
  return text.substr(0, text.rfind(',')) + ")";
}

Call::Call(StableIValue* stack, Op op) {
  for (int i = 0; i < kRequiredCount; ++i) tensors.push_back(to<Tensor>(*stack++));
  const auto n_neurons = to<int64_t>(*stack++);
  const auto pool_size = to<int64_t>(*stack++);
  instruction_set = to<std::string>(*stack++);
  batch.budget = op == Op::kStep ? 1 : to<int64_t>(*stack++);
  while (tensors.size() < kEarlyCount) tensors.push_back(to<std::optional<Tensor>>(*stack++));
  const auto bin = to<int64_t>(*stack++);
  const auto linear = to<bool>(*stack++);
  threads = in_range("threads", to<int64_t>(*stack++), 0, kMaxThreads);
  checked = to<bool>(*stack++);
  while (tensors.size() < kTensorCount) tensors.push_back(to<std::optional<Tensor>>(*stack++));
  if (batch.budget < 1) refuse("budget must be at least 1");

  const Unpacker in(tensors, kArguments);
  if (op == Op::kStep && in.has("row_patterns")) refuse("patterns are for run_program alone");
  batch.size = in_range("the batch size", in.size("cells", 0), 0, kMaxLength);
  batch.shape = read_shape(in, op, n_neurons, pool_size);
  batch.shape.bin = in_range("bin", bin, 1, kMaxLength);
  batch.shape.linear = linear;
  read_optional_shape(in, batch.shape);
  batch.tensors = read_tensors(in, batch.shape);
  check_disjoint(tensors, kArguments);
}

ReadoutsCall::ReadoutsCall(StableIValue* stack) {
  while (tensors.size() < std::size(kReadoutArguments)) tensors.push_back(to<Tensor>(*stack++));
  Readouts& r = readouts;
  r.deferred = to<bool>(*stack++);
  instruction_set = to<std::string>(*stack);
  const Unpacker in(tensors, kReadoutArguments);
  r.count = in_range("the count of rates", in.size("rates", 0), 0, kMaxLength);
  r.trials = in_range("the trial count of traces", in.size("traces", 0), 0, kMaxLength);
  r.steps = in_range("the step count of traces", in.size("traces", 2), 1, kMaxLength);
  r.pool_width =
      round_up(in_range("the width of traces", in.size("traces", 3), 1, kMaxWidth), kDotLanes);
  r.cues = in_range("the cue count of weights", in.size("weights", 1), 1, kMaxCues);
  in.take_whole(r.traces, "traces", {r.trials, kPhases, r.steps, r.pool_width});
  in.take_whole(r.spans, "spans", {r.count, r.trials, sizeof(Span) / sizeof(int32_t)});
  in.take_whole(r.teaching, "teaching", {r.count, r.trials, sizeof(Teaching) / sizeof(float)});
  in.take_whole(r.rates, "rates", {r.count});
  in.take_whole(r.weights, "weights", {r.count, r.cues, r.pool_width});
  in.take_whole(r.outputs, "outputs", {r.count, r.trials, r.steps});
  check_disjoint(tensors, kReadoutArguments);
}

void check_program(const Batch& batch, Op op, const Row* program, const Counters* counters) {
  const Shape& s = batch.shape;
  for (int network = 0; network < batch.size; ++network, program += s.rows) {
    const auto where = [&] { return " of network " + std::to_string(network) + ": "; };
    for (int i = 0; i < s.rows; ++i) {
      Row row = op == Op::kStep ? single_step(program[i], s) : program[i];
      row.flags = program[i].flags;
      if (const char* fault = fault_in(row, s)) {
        refuse("program row " + std::to_string(i) + where() + fault);
      }
    }
    if (const char* fault = fault_in(counters[network], op, program, s)) {
      refuse("counters" + where() + fault);
    }
  }
}

}  // namespace meetcuda
