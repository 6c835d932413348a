// The entry points. Every thread calls one with the same job, and they share its networks through
// `shared`. They return 0, or 1 if there was no memory.
#include "classic.hpp"
#include "unfolded.hpp"

// Mirrored by native.threads.Shared.
struct Shared {
  Index next, stopped;
};

template <class Solver, class Job> static int work(const Job& job, Shared* shared) {
  Arena sizing = {nullptr, 0};
  Solver{job, sizing};
  char* block = (char*)__builtin_malloc(sizing.used + 64);
  if (!block) return 1;
  Arena arena = {block + (64 - (unsigned long long)block % 64), 0};
  Solver solver(job, arena);
  solver.network.stop_flag = &shared->stopped;
  while (!solver.network.stopped()) {
    const Index index = __atomic_fetch_add(&shared->next, 1, __ATOMIC_RELAXED);
    if (index >= job.networks) break;
    solver.solve(index);
  }
  __builtin_free(block);
  return 0;
}

extern "C" {
int ncjt_advance(const AdvanceJob* job, Shared* shared) { return work<Classic>(*job, shared); }
int ncjt_unfold(const UnfoldJob* job, Shared* shared) { return work<Unfolded>(*job, shared); }
}
