// Runs a grid's threads on the host, as coroutines. The shim and the PTX runner both use it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>

namespace shim {

// What a block of an RTX 3070 may have: at most, and without asking.
constexpr size_t kSharedBytes = 99 * 1024, kSharedUnasked = 48 * 1024;

struct Grid {
  unsigned blocks, threads;
  unsigned char* shared_memory;  // of kSharedBytes; each block finds its own contents there
  size_t shared_bytes;
  bool cooperative;
  int order;  // 0 runs blocks and threads forwards, 1 backwards, and more seeds a shuffle
};

// Returns what went wrong, or nullptr.
const char* run_grid(const Grid& grid, const std::function<void()>& body);

// The rest is for the thread that is running.
extern unsigned current_thread, current_block;

// Posts a value, waits for the rest of the warp, and returns all 32.
const uint32_t* exchange(unsigned mask, uint32_t value);
// Waits for the rest of the block, which must come to the same place.
void barrier(int place);
// The place of every barrier that is not aligned.
constexpr int kAnyPlace = 0;
// Lets the other blocks run.
void sleep();
// Ends the launch with this message.
[[noreturn]] void fail(const char* message);

}  // namespace shim
