// Threads that share short pieces of work with their caller.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <thread>
#include <vector>

namespace meetcuda::cpu {

// Parts are claimed, not assigned, so the caller never waits for a helper that has not started.
// Torch's OpenMP pool would, and it hangs in a forked child.
class Crew {
 public:
  using Work = void (*)(void* context, int part);

  // The calling thread's crew, of this many threads with the caller.
  static Crew& of(int threads);

  explicit Crew(int threads);
  ~Crew();

  int threads() const { return threads_; }

  // Calls work(context, part) once for each part, and returns when all are done.
  void share(int parts, Work work, void* context);

  // The same with one part for each thread, which takes microseconds. A thread prefers the part
  // that its cache holds from last time. If the machine keeps a helper waiting in the middle of
  // one, the caller does without helpers for a while.
  void share_briefly(Work work, void* context);

 private:
  using Clock = std::chrono::steady_clock;

  void start(int parts, Work work, void* context, bool prefer_own);
  bool do_one_part(int own);
  void finish();
  void help(int own);

  const int threads_;
  Work work_ = nullptr;
  void* context_ = nullptr;
  bool prefer_own_ = false;
  std::vector<std::atomic<bool>> taken_;
  alignas(64) std::atomic<int> unclaimed_ = 0;
  std::atomic<int> unfinished_ = 0, sleepers_ = 0;
  std::atomic<bool> dismissed_ = false;
  alignas(64) Clock::time_point alone_until_;
  std::mutex mutex_;
  std::condition_variable wake_;
  std::vector<std::thread> helpers_;
};

}  // namespace meetcuda::cpu
