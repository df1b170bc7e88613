// The library's own threads, for builds without OpenMP and for forked children.
#pragma once

#include <pthread.h>

#include <algorithm>
#include <cstdlib>

#include "fastrope/detail/threads/fork.hpp"
#include "fastrope/detail/threads/pool_thread.hpp"
#include "fastrope/detail/threads/process.hpp"

// Each shared library has a pool of its own, so that dlclose() ends just the threads that run its
// code.
#pragma GCC visibility push(hidden)

namespace fastrope::FASTROPE_DETAIL {

/// Threads start when first needed, and stay until exit() or dlclose(). A caller borrows idle ones
/// and never waits for busy ones, so calls may run at once and may nest. The pool has no destructor
/// and needs no constructor to run, so static objects can use it at any time.
class ThreadPool {
 public:
  /// Drains the queue as worker 0, with as many of workers 1, …, team − 1 as can be had.
  [[gnu::noinline]] static void run(int team, TaskQueue& queue) noexcept {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, [] { instance().open(); });
    PoolThread* const borrowed = instance().borrow(team - 1);
    int worker = 0;
    for (PoolThread* at = borrowed; at != nullptr; at = at->next) at->offer(queue, ++worker);
    queue.drain(0);
    for (PoolThread* at = borrowed; at != nullptr; at = at->next) at->reclaim();
    instance().give_back(borrowed);
  }

 private:
  static ThreadPool& instance() noexcept {
    static ThreadPool pool;
    return pool;
  }

  /// Threads that could not be ended, or forgotten in a child, must not start at all.
  [[gnu::cold]] void open() noexcept {
    open_ = on_fork(nullptr, nullptr, [] { instance().forget_threads(); }) &&
            std::atexit([] { instance().close(); }) == 0;
  }

  /// A child has none of its parent's threads, one of which may have held the lock.
  void forget_threads() noexcept {
    pthread_mutex_init(&mutex_, nullptr);
    idle_ = nullptr;
    size_ = 0;
  }

  /// Later calls run on their own thread alone. Borrowed threads are left to the end of the
  /// process: a library cannot be unloaded while it is in use.
  [[gnu::cold]] void close() noexcept {
    pthread_mutex_lock(&mutex_);
    open_ = false;
    while (idle_ != nullptr) PoolThread::stop(pop(idle_));
    pthread_mutex_unlock(&mutex_);
  }

  /// A list of up to `wanted` threads. However many calls run at once, the pool grows no further
  /// than the cores, or than one call asks.
  PoolThread* borrow(int wanted) noexcept {
    const int most = std::max(wanted, available_threads() - 1);
    PoolThread* borrowed = nullptr;
    pthread_mutex_lock(&mutex_);
    for (int count = 0; open_ && count < wanted; ++count) {
      if (idle_ == nullptr && size_ < most) {
        idle_ = PoolThread::start();
        if (idle_ != nullptr) ++size_;
      }
      if (idle_ == nullptr) break;
      push(borrowed, pop(idle_));
    }
    pthread_mutex_unlock(&mutex_);
    return borrowed;
  }

  void give_back(PoolThread* borrowed) noexcept {
    pthread_mutex_lock(&mutex_);
    while (borrowed != nullptr) push(idle_, pop(borrowed));
    pthread_mutex_unlock(&mutex_);
  }

  static PoolThread* pop(PoolThread*& list) noexcept {
    PoolThread* const first = list;
    list = first->next;
    return first;
  }

  static void push(PoolThread*& list, PoolThread* thread) noexcept {
    thread->next = list;
    list = thread;
  }

  pthread_mutex_t mutex_ = PTHREAD_MUTEX_INITIALIZER;
  PoolThread* idle_ = nullptr;
  int size_ = 0;  // idle and borrowed
  bool open_ = false;
};

}  // namespace fastrope::FASTROPE_DETAIL

#pragma GCC visibility pop
