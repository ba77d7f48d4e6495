// Counts under one setting of kv_attach_with, which is also its key, until a file appears.
//
//   steady SETTING FILE

#include <err.h>
#include <kv.h>
#include <string.h>
#include <unistd.h>

int main(int count, char **arguments) {
  const char *settings[] = {arguments[1], "bookkeeper_timeout_ms=60000"};
  kv_cache *cache;
  if (count != 3 || kv_attach_with(&cache, settings, 2)) errx(1, "%s", kv_last_error_message());
  for (uint64_t expected = 1, value; access(arguments[2], F_OK); expected++, usleep(1000)) {
    if (kv_increment_with_initial(cache, arguments[1], strlen(arguments[1]), 1, 1, 0, &value))
      errx(1, "%s: %s", arguments[1], kv_last_error_message());
    if (value != expected) errx(1, "%s: a wrong count", arguments[1]);
  }
  return 0;
}
