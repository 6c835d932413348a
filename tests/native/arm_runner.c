// Runs jobs in a compiled library for emulated_arm.py, which starts this program under qemu.
//
// It first writes the address of its memory. For each request it then reads that memory's
// contents, which begin with a team, calls the entry point on some threads, and writes them back.
#include <dlfcn.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/mman.h>

enum { MOST_THREADS = 1024, STACK_BYTES = 512 << 10 };  // the stack of a thread on macOS
static const uint64_t MEMORY_BYTES = 1ull << 32;

static struct {
  char name[32];
  uint64_t threads, bytes;
} request;
static void (*entry_point)(void* team);

static void* work(void* team) {
  entry_point(team);
  return NULL;
}

static int fail(const char* why) {
  fprintf(stderr, "%s\n", why);
  return 1;
}

int main(int count, char** arguments) {
  void* library = dlopen(arguments[count - 1], RTLD_NOW | RTLD_LOCAL);
  if (!library) return fail(dlerror());
  char* memory = mmap(NULL, MEMORY_BYTES, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (memory == MAP_FAILED) return fail("no memory");
  pthread_attr_t settings;
  pthread_attr_init(&settings);
  pthread_attr_setstacksize(&settings, STACK_BYTES);
  fwrite(&memory, sizeof memory, 1, stdout);
  while (fflush(stdout) == 0 && fread(&request, sizeof request, 1, stdin)) {
    if (request.bytes > MEMORY_BYTES || request.threads > MOST_THREADS) return fail("too large");
    if (!fread(memory, request.bytes, 1, stdin)) return fail("the request was cut off");
    entry_point = (void (*)(void*))dlsym(library, request.name);
    if (!entry_point) return fail(dlerror());
    pthread_t threads[MOST_THREADS];
    for (uint64_t t = 0; t < request.threads; ++t)
      if (pthread_create(threads + t, &settings, work, memory)) return fail("no thread");
    for (uint64_t t = 0; t < request.threads; ++t) pthread_join(threads[t], NULL);
    fwrite(memory, request.bytes, 1, stdout);
  }
  return 0;
}
