// The entry points. Every thread calls one with the same team, through which they share its job.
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
static void work(Team& team) {
  if (team.is_stopped()) return;  // the job's arrays may be gone
  const Job& job = *(const Job*)team.job;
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
  if (!done) __atomic_store_n(&team.out_of_memory, 1, __ATOMIC_RELAXED);
}

extern "C" {
void ncjt_direct(Team* team) { work<Direct, DirectJob>(*team); }

// The classic iterations are always in double precision.
void ncjt_advance([[maybe_unused]] Team* team) {
  if constexpr (!SINGLE) work<Classic, AdvanceJob>(*team);
}
}
