// Loads and unloads libkv.so more often than there are protection keys, and prints the last mode.

#include <dlfcn.h>
#include <kv.h>
#include <pthread.h>
#include <stdio.h>

#define CALL(name) ((__typeof__(&name))dlsym(library, #name))

static int mode;

// The thread outlives the library, and so do its thread-local values.
static void *use_once(void *path) {
  void *library = dlopen(path, RTLD_NOW);
  kv_cache *cache;
  if (!library || CALL(kv_attach)(&cache) || CALL(kv_set)(cache, "k", 1, "v", 1, 0, 0)) return path;
  CALL(kv_protection)(cache, &mode);
  CALL(kv_detach)(cache);
  return dlclose(library) ? path : NULL;
}

int main(int count, char **arguments) {
  for (int round = 0; round < 40; round++) {
    pthread_t thread;
    void *failure;
    if (pthread_create(&thread, NULL, use_once, arguments[count - 1])) return 1;
    if (pthread_join(thread, &failure) || failure) return 1;
  }
  puts(mode == KV_GATED ? "gated" : "ungated");
  return 0;
}
