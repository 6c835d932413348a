// The entry points. Every thread calls one with the same job, and they share its work through the
// team. They return 0, or 1 if there was no memory.
#include "classic.hpp"
#include "direct.hpp"

// Builds something twice: once to learn its size, and once in a block of that size.
template <class Work>
static bool in_own_memory(Work work) {
  Arena sizing = {nullptr, 0};
  work(sizing);
  char* block = (char*)__builtin_malloc(sizing.used + Arena::ALIGNMENT);
  if (!block) return false;
  Arena arena = {block + (Arena::ALIGNMENT - (unsigned long long)block % Arena::ALIGNMENT), 0};
  work(arena);
  __builtin_free(block);
  return true;
}

template <class Solver, class Job>
static int work(const Job& job, Team& team) {
  if (team.is_stopped()) return 0;  // the job's arrays may be gone
  const bool helps = team.helped && __atomic_fetch_add(&team.arrived, 1, __ATOMIC_RELAXED) > 0;
  const bool done = in_own_memory([&](Arena& arena) {
    Workspace own(job.sizes, arena);
    if (helps) return arena.block ? team.help(own) : void();
    Solver solver(job, team, own, arena);
    while (arena.block && !team.is_stopped()) {
      const Index index = __atomic_fetch_add(&team.next, 1, __ATOMIC_RELAXED);
      if (index >= job.sizes.networks) break;
      solver.solve(index);
    }
  });
  if (!helps) __atomic_store_n(&team.dismissed, 1, __ATOMIC_RELAXED);
  return !done;
}

extern "C" {
int ncjt_direct(const DirectJob* job, Team* team) { return work<Direct>(*job, *team); }

// The classic iterations are always in double precision.
int ncjt_advance(const AdvanceJob* job, Team* team) {
  if constexpr (!SINGLE) return work<Classic>(*job, *team);
  return 1;
}
}
