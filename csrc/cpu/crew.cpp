#include "crew.h"

#include <pthread.h>

#include <memory>
#include <system_error>

namespace meetcuda::cpu {
namespace {

using namespace std::chrono_literals;

// Waking a sleeper takes longer than a step, so a thread stays alert for this long first.
constexpr auto kAlert = 300us;
// A wait this long means that the helper lost its core.
constexpr auto kStall = 1ms;
constexpr int kRestsPerStall = 20;

thread_local std::unique_ptr<Crew> current;

// A forked child has none of the helpers, so their crew can be neither used nor joined.
const int kForkHandler =
    pthread_atfork(nullptr, nullptr, [] { static_cast<void>(current.release()); });

}  // namespace

Crew& Crew::of(int threads) {
  static_cast<void>(kForkHandler);
  if (!current || current->threads() != threads) current = std::make_unique<Crew>(threads);
  return *current;
}

Crew::Crew(int threads) : threads_(threads), taken_(threads) {
  try {
    for (int n = 1; n < threads; ++n) helpers_.emplace_back([this, n] { help(n); });
  } catch (const std::system_error&) {
    // The system allows no more threads. Those that there are can do all the parts.
  }
}

Crew::~Crew() {
  {
    const std::lock_guard lock(mutex_);
    dismissed_ = true;
  }
  wake_.notify_all();
  for (std::thread& helper : helpers_) helper.join();
}

void Crew::share(int parts, Work work, void* context) {
  start(parts, work, context, false);
  finish();
}

void Crew::share_briefly(Work work, void* context) {
  if (Clock::now() < alone_until_) {
    for (int part = 0; part < threads_; ++part) work(context, part);
    return;
  }
  for (auto& taken : taken_) taken.store(false, std::memory_order_relaxed);
  start(threads_, work, context, true);
  const auto before = Clock::now();
  finish();
  const auto after = Clock::now();
  if (after - before > kStall) alone_until_ = after + kRestsPerStall * (after - before);
}

void Crew::start(int parts, Work work, void* context, bool prefer_own) {
  prefer_own_ = prefer_own;
  work_ = work;
  context_ = context;
  unfinished_ = parts;
  unclaimed_ = parts;
  if (sleepers_ > 0) {
    const std::lock_guard lock(mutex_);
    wake_.notify_all();
  }
  while (do_one_part(0)) continue;
}

// The work cannot change between the claim and its end, since the caller waits for that.
bool Crew::do_one_part(int own) {
  for (int left = unclaimed_; left > 0;) {
    if (!unclaimed_.compare_exchange_weak(left, left - 1)) continue;
    while (prefer_own_ && taken_[own].exchange(true)) own = (own + 1) % threads_;
    work_(context_, prefer_own_ ? own : left - 1);
    --unfinished_;
    return true;
  }
  return false;
}

void Crew::finish() {
  for (const auto since = Clock::now(); unfinished_ > 0;) {
    if (Clock::now() - since < kAlert) {
      std::this_thread::yield();
    } else {
      std::this_thread::sleep_for(50us);
    }
  }
}

void Crew::help(int own) {
  for (auto busy = Clock::now(); !dismissed_;) {
    if (do_one_part(own)) {
      busy = Clock::now();
    } else if (Clock::now() - busy < kAlert) {
      std::this_thread::yield();
    } else {
      std::unique_lock lock(mutex_);
      ++sleepers_;
      wake_.wait(lock, [this] { return unclaimed_ > 0 || dismissed_; });
      --sleepers_;
      busy = Clock::now();
    }
  }
}

}  // namespace meetcuda::cpu
