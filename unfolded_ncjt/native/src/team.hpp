// Memory, and the threads that may share one large network.
#pragma once
#include "simd.hpp"

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#endif

// Hands out aligned pieces of one block. Without a block it only adds up their sizes.
struct Arena {
  static constexpr Index ALIGNMENT = 64;
  char* block;
  Index used;

  template <class T>
  T* take(Index count) {
    T* piece = block ? (T*)(block + used) : nullptr;
    used += (count * sizeof(T) + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
#if defined(__SANITIZE_ADDRESS__)
    // The sanitiser sees one block, so it is told where each piece ends.
    used += ALIGNMENT;
    if (block) __asan_poison_memory_region(piece + count, block + used - (char*)(piece + count));
#endif
    return piece;
  }
};

struct Workspace;

// Mirrored by native.threads.Shared, which makes it all zeros but for `job` and `helped`.
struct Team {
  const void* job;
  Index out_of_memory;
  Index next;     // the next network to take
  Index stopped;  // the caller has given up and reads no result, so any work may be left out
  Index helped;   // one thread leads through the networks, and the others take its tasks
  Index arrived, dismissed, unclaimed, finished;
  void (*call)(const void* task, Index item, Workspace& own);
  const void* task;

  bool is_stopped() const { return __atomic_load_n(&stopped, __ATOMIC_RELAXED); }

  // Runs visit(item, workspace) for each item, in any order and on any thread.
  template <class Visit>
  void each(Index count, Workspace& own, const Visit& visit) {
    auto run = [](const void* task, Index item, Workspace& space)
                   __attribute__((noinline)) { (*(const Visit*)task)(item, space); };
    if (!helped) {
      for (Index item = 0; item < count && !is_stopped(); ++item) run(&visit, item, own);
      return;
    }
    call = run;
    task = &visit;
    __atomic_store_n(&finished, 0, __ATOMIC_RELAXED);
    __atomic_store_n(&unclaimed, count, __ATOMIC_RELEASE);
    while (__atomic_load_n(&finished, __ATOMIC_ACQUIRE) < count) take_item(own);
  }

  void help(Workspace& own) {
    while (!__atomic_load_n(&dismissed, __ATOMIC_RELAXED)) take_item(own);
  }

  // The task is read only after an item is claimed, and cannot change before that is finished.
  void take_item(Workspace& own) {
    Index left = __atomic_load_n(&unclaimed, __ATOMIC_RELAXED);
    if (left == 0) {
#if defined(__x86_64__)
      __builtin_ia32_pause();
#endif
      return;
    }
    if (!__atomic_compare_exchange_n(&unclaimed, &left, left - 1, false, __ATOMIC_ACQUIRE,
                                     __ATOMIC_RELAXED))
      return;
    if (!is_stopped()) call(task, left - 1, own);
    __atomic_fetch_add(&finished, 1, __ATOMIC_RELEASE);
  }
};
