// One thread of the library's pool, and how a caller hands it work.
#pragma once

#include <pthread.h>

#include <atomic>
#include <csignal>
#include <cstdlib>
#include <initializer_list>
#include <new>

#include "fastrope/detail/threads/task_queue.hpp"

#pragma GCC visibility push(hidden)  // See pool.hpp.

namespace fastrope::FASTROPE_DETAIL {

/// Belongs to one caller at a time, who calls offer() and then reclaim().
class PoolThread {
 public:
  /// Null if the system has no thread or memory to spare. The memory outlives the call, so it
  /// comes from malloc: a host that counts what operator new hands out would take it for a leak.
  [[gnu::cold]] static PoolThread* start() noexcept {
    void* const memory = std::malloc(sizeof(PoolThread));
    if (memory == nullptr) return nullptr;
    auto* const thread = new (memory) PoolThread;
    if (thread->launch()) return thread;
    std::free(memory);
    return nullptr;
  }

  /// Ends an idle thread and frees it.
  [[gnu::cold]] static void stop(PoolThread* thread) noexcept {
    thread->announce(State::stopping);
    pthread_join(thread->handle_, nullptr);
    pthread_cond_destroy(&thread->changed_);
    pthread_mutex_destroy(&thread->mutex_);
    std::free(thread);
  }

  void offer(TaskQueue& queue, int worker) noexcept {
    queue_ = &queue;
    worker_ = worker;
    announce(State::offered);
  }

  /// Withdraws the offer if the thread has not woken yet, or else waits for it to finish.
  void reclaim() noexcept {
    if (!take_offer(State::idle)) wait_while(State::working);
  }

  PoolThread* next = nullptr;  ///< In the pool's list of idle threads, or in a caller's team.

 private:
  enum class State { idle, offered, working, stopping };

  /// Some tens of microseconds: enough to bridge the gap between two steps of one call.
  static constexpr int spins_before_sleep = 2000;

  /// The thread starts with signals blocked, so that the host's go to the host's own threads. Those
  /// that a fault raises stay open, for the host's crash handler.
  bool launch() noexcept {
#ifndef _WIN32
    sigset_t blocked;
    sigset_t before;
    sigfillset(&blocked);
    for (const int fault : {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGSYS}) sigdelset(&blocked, fault);
    pthread_sigmask(SIG_BLOCK, &blocked, &before);
#endif
    const bool launched = pthread_create(&handle_, nullptr, serve, this) == 0;
#ifndef _WIN32
    pthread_sigmask(SIG_SETMASK, &before, nullptr);
#endif
    return launched;
  }

  static void* serve(void* erased) noexcept {
    PoolThread& self = *static_cast<PoolThread*>(erased);
    while (self.state_ != State::stopping) {
      self.wait_while(State::idle);
      if (!self.take_offer(State::working)) continue;
      self.queue_->drain(self.worker_);
      self.announce(State::idle);
    }
    return nullptr;
  }

  /// The thread and its caller race for an offer, and only one of them gets it.
  bool take_offer(State then) noexcept {
    State expected = State::offered;
    return state_.compare_exchange_strong(expected, then);
  }

  [[gnu::noinline]] void announce(State state) noexcept {
    pthread_mutex_lock(&mutex_);
    state_ = state;
    pthread_mutex_unlock(&mutex_);
    pthread_cond_broadcast(&changed_);
  }

  [[gnu::noinline]] void wait_while(State state) noexcept {
    for (int spin = 0; spin < spins_before_sleep; ++spin) {
      if (state_ != state) return;
#if defined(__x86_64__)
      __builtin_ia32_pause();
#elif defined(__aarch64__)
      __asm__ volatile("isb");
#endif
    }
    pthread_mutex_lock(&mutex_);
    while (state_ == state) pthread_cond_wait(&changed_, &mutex_);
    pthread_mutex_unlock(&mutex_);
  }

  pthread_t handle_{};
  pthread_mutex_t mutex_ = PTHREAD_MUTEX_INITIALIZER;
  pthread_cond_t changed_ = PTHREAD_COND_INITIALIZER;
  std::atomic<State> state_{State::idle};
  TaskQueue* queue_ = nullptr;
  int worker_ = 0;
};

}  // namespace fastrope::FASTROPE_DETAIL

#pragma GCC visibility pop
