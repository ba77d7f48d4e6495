// Writes a number of MiB through one attachment, so that it touches every page of a smaller heap.
//
//   fill MIB

#include <err.h>
#include <kv.h>
#include <stdlib.h>

int main(int count, char **arguments) {
  static char value[4096];
  kv_cache *cache;
  if (count != 2 || kv_attach_with(&cache, NULL, 0)) errx(1, "%s", kv_last_error_message());
  for (long key = 0; key < atol(arguments[1]) * 256; key++)
    if (kv_set(cache, (char *)&key, sizeof key, value, sizeof value, 0, 0))
      errx(1, "%s", kv_last_error_message());
  return 0;
}
