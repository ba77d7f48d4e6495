// Attaches once, and lets forked workers count together.

#include <inttypes.h>
#include <kv.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static int work(kv_cache *cache) {
  kv_return_t result = KV_SUCCESS;
  uint64_t count;
  for (int request = 0; request < 1000 && result == KV_SUCCESS; request++)
    result = kv_increment_with_initial(cache, "requests", 8, 1, 1, 0, &count);
  kv_detach(cache);
  return result != KV_SUCCESS;
}

int main(void) {
  kv_cache *cache;
  if (kv_attach(&cache) != KV_SUCCESS) {
    fprintf(stderr, "prefork: %s\n", kv_last_error_message());
    return 1;
  }
  kv_delete(cache, "requests", 8);
  for (int worker = 0; worker < 4; worker++)
    if (fork() == 0) return work(cache);

  int status, failed = 0;
  while (wait(&status) > 0) failed |= status;
  uint64_t count;
  failed |= kv_increment(cache, "requests", 8, 0, &count);
  printf("%" PRIu64 " requests\n", count);
  kv_detach(cache);
  return failed != 0;
}
