// The entry points. Every thread calls one with the same team, through which they share its job.
//
// The torch code defines what is computed here. A function or structure that repeats one of it has
// the same name, and its comment begins with the dotted path of that twin. Where the twin returns
// its result, the function here leaves it in arrays that were allocated beforehand.
#include "engine/advance.hpp"
#include "iteration/new_streams.hpp"
#include "problem/problem.hpp"
#include "unfolded/reduced.hpp"

#if defined(__linux__)
#include <sys/mman.h>
#endif

#if defined(_WIN32) && defined(__AVX__) && !defined(__clang__)
#error "GCC misaligns AVX registers on the stack of Windows (GCC bug 54412); use Clang or Zig"
#endif

#if defined(_WIN32)
#define EXPORTED extern "C" __declspec(dllexport)
#else
#define EXPORTED extern "C" __attribute__((visibility("default")))
#endif

// A network of many samples would otherwise spend a fifth of its time on page faults.
static void ask_for_huge_pages([[maybe_unused]] char* block, [[maybe_unused]] Index size) {
#if defined(MADV_HUGEPAGE)
  constexpr Index PAGE = 1 << 21;
  const Index padding = PAGE - (unsigned long long)block % PAGE;
  if (size > 4 * PAGE) madvise(block + padding, size - padding, MADV_HUGEPAGE);
#endif
}

// Calls work(arena) twice: once to add up the memory that it takes, and once with that memory.
template <class Work>
static bool in_own_memory(const Team& team, Work work) {
  Arena sizing = {nullptr, 0, team};
  work(sizing);
  char* block = (char*)__builtin_malloc(sizing.used + Arena::ALIGNMENT);
  if (!block) return false;
  ask_for_huge_pages(block, sizing.used);
  const Index padding = Arena::ALIGNMENT - (unsigned long long)block % Arena::ALIGNMENT;
  Arena arena = {block + padding, 0, team};
  work(arena);
  __builtin_free(block);
  return true;
}

template <class Solver, class Job>
static void work(Team& team) {
  if (team.is_stopped()) return;  // the job's arrays may be gone
  const Job& job = *(const Job*)team.job;
  const bool follows =
      team.shares_network && __atomic_fetch_add(&team.threads_arrived, 1, __ATOMIC_RELAXED) > 0;
  const bool done = in_own_memory(team, [&](Arena& arena) {
    Workspace own(job.sizes, arena);
    if (follows) return arena.block ? team.work_for_leader(own) : void();
    Solver solver(job, team, own, arena);
    while (arena.block && !team.is_stopped()) {
      const Index index = __atomic_fetch_add(&team.next_network, 1, __ATOMIC_RELAXED);
      if (index >= job.sizes.networks) break;
      solver.solve(index);
    }
  });
  if (!follows) __atomic_store_n(&team.leader_done, 1, __ATOMIC_RELAXED);
  if (!done) __atomic_store_n(&team.out_of_memory, 1, __ATOMIC_RELAXED);
}

EXPORTED void ncjt_problem(Team* team) { work<ProblemSolver, ProblemJob>(*team); }
EXPORTED void ncjt_unroll(Team* team) { work<UnrollSolver, UnrollJob>(*team); }

// The classic iterations are always in double precision.
EXPORTED void ncjt_advance([[maybe_unused]] Team* team) {
  if constexpr (!SINGLE) work<ClassicSolver, AdvanceJob>(*team);
}
EXPORTED void ncjt_new_streams([[maybe_unused]] Team* team) {
  if constexpr (!SINGLE) work<NewStreamsSolver, NewStreamsJob>(*team);
}
