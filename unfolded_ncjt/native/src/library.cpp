// The entry points. Every thread calls one with the same job, and they share its networks through
// the counter `next`. They return 0, or 1 if there was no memory.
#include "classic.hpp"
#include "unfolded.hpp"

template <class Solver, class Job> static int work(const Job& job, Index* next) {
  Arena sizing = {nullptr, 0};
  Solver{job, sizing};
  char* block = (char*)__builtin_malloc(sizing.used + 64);
  if (!block) return 1;
  Arena arena = {block + (64 - (unsigned long long)block % 64), 0};
  Solver solver(job, arena);
  for (Index index; (index = __atomic_fetch_add(next, 1, __ATOMIC_RELAXED)) < job.networks;) solver.solve(index);
  __builtin_free(block);
  return 0;
}

extern "C" {
int ncjt_advance(const AdvanceJob* job, Index* next) { return work<Classic>(*job, next); }
int ncjt_unfold(const UnfoldJob* job, Index* next) { return work<Unfolded>(*job, next); }
}
