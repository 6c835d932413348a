// Memory, and the threads that may share one large network.
#pragma once
#include "simd.hpp"

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#endif

struct Team;

// Constructs an object at a `Place`, without the C++ library.
struct Place {
  void* address;
};
inline void* operator new(decltype(sizeof 0), Place place) { return place.address; }

// Hands out aligned pieces of one block. Without a block it only adds up their sizes.
struct Arena {
  static constexpr Index ALIGNMENT = 64;
  char* block;
  Index used;
  const Team& team;  // whose work the memory is for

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

  // An array of the objects make_one(number), each of which may take pieces too.
  template <class Make>
  auto* make(Index count, Make make_one) {
    using Object = decltype(make_one(0));
    Object* all = take<Object>(count);
    for (Index number = 0; all && number < count; ++number)
      new (Place{all + number}) Object(make_one(number));
    if (all || count == 0) return all;
    const Index before = used;
    make_one(0);
    used += (count - 1) * (used - before);
    return all;
  }
};

struct Workspace;

// Its caller, native.threads.run, sets `job` and `shares_network` and leaves the rest at zero.
// Usually each thread takes whole networks. With `shares_network`, the first thread to arrive leads
// through the networks, and the others take items (samples, APs, strips or rows) of its current
// task.
struct Team {
  const void* job;
  Index out_of_memory, next_network;
  Index stopped;  // the caller has given up and reads no result, so any work may be left out
  Index shares_network;
  Index threads_arrived, leader_done, items_unclaimed, items_finished;
  void (*call)(const void* task, Index item, Workspace& own);
  const void* task;

  bool is_stopped() const { return __atomic_load_n(&stopped, __ATOMIC_RELAXED); }

  // Runs visit(item, workspace) for each item, in any order and on any thread. Items that
  // are `nested` in another item stay on its thread.
  template <class Visit>
  void each(Index count, Workspace& own, const Visit& visit, bool nested = false) {
    auto run = [](const void* task, Index item, Workspace& space)
                   __attribute__((noinline)) { (*(const Visit*)task)(item, space); };
    if (!shares_network || nested) {
      for (Index item = 0; item < count && !is_stopped(); ++item) run(&visit, item, own);
      return;
    }
    call = run;
    task = &visit;
    __atomic_store_n(&items_finished, 0, __ATOMIC_RELAXED);
    __atomic_store_n(&items_unclaimed, count, __ATOMIC_RELEASE);
    while (__atomic_load_n(&items_finished, __ATOMIC_ACQUIRE) < count) take_item(own);
  }

  void work_for_leader(Workspace& own) {
    while (!__atomic_load_n(&leader_done, __ATOMIC_RELAXED)) take_item(own);
  }

  // The task is read only after an item is claimed, and cannot change before that is finished.
  void take_item(Workspace& own) {
    Index left = __atomic_load_n(&items_unclaimed, __ATOMIC_RELAXED);
    if (left == 0) {
#if defined(__x86_64__)
      __builtin_ia32_pause();
#endif
      return;
    }
    if (!__atomic_compare_exchange_n(&items_unclaimed, &left, left - 1, false, __ATOMIC_ACQUIRE,
                                     __ATOMIC_RELAXED))
      return;
    if (!is_stopped()) call(task, left - 1, own);
    __atomic_fetch_add(&items_finished, 1, __ATOMIC_RELEASE);
  }
};
