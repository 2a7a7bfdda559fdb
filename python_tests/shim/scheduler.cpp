// Runs a block's threads as coroutines, as far out of step as CUDA allows.
//
// One warp runs all the way to the next barrier before another starts, and one lane all the way
// to the next ballot or shuffle. So if two threads race, reversing the order changes the result.
#include <cuda_runtime.h>
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <memory>
#include <numeric>
#include <random>
#include <string_view>
#include <vector>

dim3 threadIdx, blockIdx;

namespace shim {

Controls controls;
const char* last_fault;
extern unsigned char* const shared_memory;

namespace {

constexpr unsigned kWarp = 32;
constexpr size_t kStackBytes = 64 * 1024, kSharedBytes = 48 * 1024;
constexpr unsigned char kPoison = 0xff;  // NaN, when read as a float

enum class Waiting { kForWarp, kForBlock, kFinished };

struct Thread {
  std::unique_ptr<char[]> stack{new char[kStackBytes]};
  jmp_buf context;
  bool started;
  Waiting waiting;
  uint32_t posted;
  int line;
};

std::vector<Thread> threads;
jmp_buf scheduler;
const std::function<void()>* kernel;
uint32_t exchanged[kWarp];
bool any_predicate;
std::mt19937 generator;

void wait(Waiting waiting) {
  Thread& thread = threads[threadIdx.x];
  thread.waiting = waiting;
  if (!_setjmp(thread.context)) _longjmp(scheduler, 1);
}

void thread_main() {
  (*kernel)();
  wait(Waiting::kFinished);
}

// ucontext only starts a thread: switching with it costs a system call, and _longjmp does not.
[[gnu::noinline]] void resume(unsigned index) {
  threadIdx.x = index;
  if (_setjmp(scheduler)) return;
  Thread& thread = threads[threadIdx.x];
  if (thread.started) _longjmp(thread.context, 1);
  thread.started = true;
  static ucontext_t start;
  getcontext(&start);
  start.uc_stack.ss_sp = thread.stack.get();
  start.uc_stack.ss_size = kStackBytes;
  makecontext(&start, thread_main, 0);
  setcontext(&start);
}

std::vector<unsigned> in_order(unsigned count) {
  std::vector<unsigned> order(count);
  std::iota(order.begin(), order.end(), 0);
  if (controls.order == 1) std::reverse(order.begin(), order.end());
  if (controls.order > 1) std::shuffle(order.begin(), order.end(), generator);
  return order;
}

bool in_step(unsigned first, unsigned count) {
  const Thread& lead = threads[first];
  return std::all_of(&lead, &lead + count, [&](const Thread& thread) {
    return thread.waiting == lead.waiting && thread.line == lead.line;
  });
}

const char* run_warp(unsigned first) {
  for (const auto lanes = in_order(kWarp);;) {
    for (const unsigned lane : lanes) resume(first + lane);
    if (!in_step(first, kWarp)) return "a warp diverged at a ballot, shuffle or barrier";
    if (threads[first].waiting != Waiting::kForWarp) return nullptr;
    for (unsigned lane = 0; lane < kWarp; ++lane) exchanged[lane] = threads[first + lane].posted;
  }
}

const char* run_block(unsigned count, size_t shared_bytes) {
  std::fill_n(shared_memory, kSharedBytes, kPoison);
  for (Thread& thread : threads) {
    thread.started = false;
    thread.line = 0;
  }
  do {
    for (const unsigned warp : in_order(count / kWarp)) {
      if (const char* fault = run_warp(warp * kWarp)) return fault;
    }
    if (!in_step(0, count)) return "a block diverged at a barrier";
    any_predicate = std::any_of(threads.begin(), threads.end(), [](auto& t) { return t.posted; });
  } while (threads[0].waiting != Waiting::kFinished);
  const bool untouched = std::all_of(shared_memory + shared_bytes, shared_memory + kSharedBytes,
                                     [](unsigned char byte) { return byte == kPoison; });
  return untouched ? nullptr : "a write went past the block's shared memory";
}

}  // namespace

const uint32_t* exchange(unsigned mask, uint32_t value) {
  if (mask != ~0u) __builtin_trap();
  threads[threadIdx.x].posted = value;
  wait(Waiting::kForWarp);
  return exchanged;
}

int barrier(const char* file, int line, int predicate) {
  if (line == controls.removed_barrier && std::string_view(file).ends_with(controls.removed_file)) {
    return predicate;
  }
  threads[threadIdx.x].posted = predicate;
  threads[threadIdx.x].line = line;
  wait(Waiting::kForBlock);
  return any_predicate;
}

const char* run_grid(unsigned blocks, unsigned count, size_t shared_bytes,
                     const std::function<void()>& body) {
  ++controls.launches;
  if (controls.fail_launches) return "the test asked for a failure";
  if (shared_bytes > kSharedBytes) return "too much shared memory";
  threads.resize(count);
  kernel = &body;
  generator.seed(controls.order);
  for (const unsigned block : in_order(blocks)) {
    blockIdx.x = block;
    if (const char* fault = run_block(count, shared_bytes)) return fault;
  }
  return nullptr;
}

}  // namespace shim
