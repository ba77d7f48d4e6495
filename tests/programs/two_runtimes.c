// Uses libkv.a and another Rust library, and makes each of them panic.

#define _GNU_SOURCE
#include <assert.h>
#include <errno.h>
#include <kv.h>
#include <stdbool.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

bool other_catches_its_panic(void);

static bool clock_is_broken;

// Rust's standard library panics if it cannot read the clock.
int clock_gettime(clockid_t clock, struct timespec *time) {
  if (!clock_is_broken) return syscall(SYS_clock_gettime, clock, time);
  clock_is_broken = false;
  errno = EINVAL;
  return -1;
}

int main(void) {
  struct kv_cache *cache;
  clock_is_broken = true;
  assert(kv_attach(&cache) == KV_FAILURE);
  assert(other_catches_its_panic());
  assert(kv_attach(&cache) == KV_SUCCESS);
  assert(kv_set(cache, "key", 3, "value", 5, 0, 0) == KV_SUCCESS);
  return 0;
}
