// Threads run as far out of step as CUDA allows.
//
// One warp runs all the way to the next barrier before another starts, one lane all the way to
// the next ballot or shuffle, and one block until it must wait for another. So if two threads
// race, reversing the order changes the result.
#include "scheduler.h"

#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <memory>
#include <numeric>
#include <random>
#include <vector>

namespace shim {

unsigned current_thread, current_block;

namespace {

constexpr unsigned kWarp = 32;
constexpr size_t kStackBytes = 64 * 1024;
constexpr unsigned char kPoison = 0xff;  // NaN, when read as a float

enum class State { kNew, kReady, kAtWarp, kAtBarrier, kAsleep, kFinished };

struct Thread {
  std::unique_ptr<char[]> stack{new char[kStackBytes]};
  jmp_buf context;
  State state;
  uint32_t posted;  // a lane's value, or a barrier's place
};

struct Block {
  std::vector<Thread> threads;
  std::vector<unsigned char> shared_memory;  // while another block has the real one
};

std::vector<Block> blocks;  // all of a cooperative grid, or the one that is running
Thread* running;
jmp_buf scheduler;
const Grid* grid;
const std::function<void()>* kernel;
const char* fault;
uint32_t exchanged[kWarp];
bool progress;
std::mt19937 generator;

void wait(State state, uint32_t posted = 0) {
  running->state = state;
  running->posted = posted;
  if (!_setjmp(running->context)) _longjmp(scheduler, 1);
}

void thread_main() {
  (*kernel)();
  wait(State::kFinished);
}

// ucontext only starts a thread: switching with it costs a system call, and _longjmp does not.
[[gnu::noinline]] void resume(Thread& thread, unsigned index) {
  running = &thread;
  current_thread = index;
  if (_setjmp(scheduler)) return;
  if (running->state != State::kNew) _longjmp(running->context, 1);
  static ucontext_t start;
  getcontext(&start);
  start.uc_stack.ss_sp = running->stack.get();
  start.uc_stack.ss_size = kStackBytes;
  makecontext(&start, thread_main, 0);
  setcontext(&start);
}

std::vector<unsigned> in_order(unsigned count) {
  std::vector<unsigned> order(count);
  std::iota(order.begin(), order.end(), 0);
  if (grid->order == 1) std::reverse(order.begin(), order.end());
  if (grid->order > 1) std::shuffle(order.begin(), order.end(), generator);
  return order;
}

unsigned count_in(State state, const Thread* first, unsigned count) {
  return std::count_if(first, first + count, [&](const Thread& t) { return t.state == state; });
}

void run_warp(Block& block, unsigned first) {
  Thread* lanes = &block.threads[first];
  for (const auto order = in_order(kWarp);;) {
    for (const unsigned lane : order) {
      const State state = lanes[lane].state;
      if (state == State::kNew || state == State::kReady || state == State::kAsleep) {
        resume(lanes[lane], first + lane);
      }
      if (fault) return;
    }
    if (count_in(State::kAtWarp, lanes, kWarp) < kWarp) return;
    for (unsigned lane = 0; lane < kWarp; ++lane) {
      exchanged[lane] = lanes[lane].posted;
      lanes[lane].state = State::kReady;
    }
  }
}

// Returns whether the block has ended, and is not merely asleep.
bool run_block(Block& block) {
  Thread* threads = block.threads.data();
  const unsigned count = grid->threads;
  for (;; progress = true) {
    for (const unsigned warp : in_order(count / kWarp)) {
      if (!fault) run_warp(block, warp * kWarp);
    }
    if (fault || count_in(State::kFinished, threads, count) == count) return true;
    if (count_in(State::kAsleep, threads, count) > 0) return false;
    const uint32_t place = threads->posted;
    for (Thread& thread : block.threads) {
      if (thread.state != State::kAtBarrier || thread.posted != place) {
        fault = "a block diverged at a ballot, shuffle or barrier";
      }
      thread.state = State::kReady;
    }
  }
}

void start(Block& block) {
  block.threads.resize(grid->threads);
  for (Thread& thread : block.threads) thread.state = State::kNew;
  block.shared_memory.assign(grid->shared_bytes, kPoison);
}

bool take_turn(Block& block, unsigned index) {
  current_block = index;
  std::copy_n(block.shared_memory.begin(), grid->shared_bytes, grid->shared_memory);
  const bool ended = run_block(block);
  std::copy_n(grid->shared_memory, grid->shared_bytes, block.shared_memory.begin());
  return ended;
}

void run_together() {
  std::vector<unsigned> waiting = in_order(grid->blocks);
  for (const unsigned index : waiting) start(blocks[index]);
  while (!waiting.empty() && !fault) {
    progress = false;
    const size_t ended = std::erase_if(waiting, [](unsigned i) { return take_turn(blocks[i], i); });
    if (!progress && ended == 0) fault = "blocks wait for one another for ever";
  }
}

void run_in_turn() {
  for (const unsigned index : in_order(grid->blocks)) {
    start(blocks[0]);
    if (!fault && !take_turn(blocks[0], index))
      fault = "a block of a plain launch waits for another";
  }
}

}  // namespace

const uint32_t* exchange(unsigned mask, uint32_t value) {
  if (mask != ~0u) fail("a ballot or shuffle leaves lanes out");
  wait(State::kAtWarp, value);
  return exchanged;
}

void barrier(int place) { wait(State::kAtBarrier, place); }

void sleep() { wait(State::kAsleep); }

void fail(const char* message) {
  fault = message;
  _longjmp(scheduler, 1);
}

const char* run_grid(const Grid& launched, const std::function<void()>& body) {
  if (launched.shared_bytes > kSharedBytes) return "too much shared memory";
  grid = &launched;
  kernel = &body;
  fault = nullptr;
  generator.seed(grid->order);
  blocks.resize(std::max<size_t>(blocks.size(), grid->cooperative ? grid->blocks : 1));
  unsigned char *beyond = grid->shared_memory + grid->shared_bytes,
                *end = grid->shared_memory + kSharedBytes;
  std::fill(beyond, end, kPoison);
  grid->cooperative ? run_together() : run_in_turn();
  if (std::count(beyond, end, kPoison) < end - beyond) return "a write went past shared memory";
  return fault;
}

}  // namespace shim
