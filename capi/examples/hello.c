// Stores a value, and reads it back in both ways.
//
//   cc hello.c $(pkg-config --cflags --libs libkv) -o hello

#include <kv.h>
#include <stdio.h>
#include <stdlib.h>

static void check(kv_return_t result) {
  if (result != KV_SUCCESS) {
    fprintf(stderr, "hello: %s\n", kv_last_error_message());
    exit(1);
  }
}

int main(void) {
  kv_cache *cache;
  const char *settings[] = {"create=64m"};  // So it needs no bookkeeper.
  check(kv_attach_with(&cache, settings, 1));
  check(kv_set(cache, "greeting", 8, "hello", 5, 3600, 0));

  kv_item item;
  check(kv_get(cache, "greeting", 8, &item));
  printf("%s\n", item.value);
  free(item.value);

  char buffer[64];
  check(kv_get_into(cache, "greeting", 8, buffer, sizeof buffer, &item));
  printf("%.*s again\n", (int)item.length, buffer);

  kv_detach(cache);
  return 0;
}
