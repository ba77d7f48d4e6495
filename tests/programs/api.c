// Every call of kv.h, with good and bad arguments. It ends with 0 if all is as the header says.

#define _GNU_SOURCE
#include <dirent.h>
#include <kv.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(condition)                                                            \
  do {                                                                              \
    if (!(condition)) {                                                             \
      fprintf(stderr, "%d: %s: %s\n", __LINE__, #condition, kv_last_error_message()); \
      exit(1);                                                                      \
    }                                                                               \
  } while (0)
#define TEXT(literal) literal, sizeof literal - 1

static kv_cache *cache;

static int holds(const char *key, const char *value) {
  kv_item item;
  int same = kv_get(cache, key, strlen(key), &item) == KV_SUCCESS && !strcmp(item.value, value);
  free(item.value);
  return same;
}

static void stores(void) {
  kv_item item;
  CHECK(kv_replace(cache, TEXT("k"), TEXT("x"), 0, 0) == KV_NOTSTORED);
  CHECK(kv_append(cache, TEXT("k"), TEXT("x")) == KV_NOTSTORED);
  CHECK(kv_cas(cache, TEXT("k"), TEXT("x"), 0, 0, 1) == KV_NOTFOUND);
  CHECK(kv_add(cache, TEXT("k"), TEXT("b"), 4000000000, 7) == KV_SUCCESS);
  CHECK(kv_add(cache, TEXT("k"), TEXT("x"), 0, 0) == KV_NOTSTORED);
  CHECK(!kv_append(cache, TEXT("k"), TEXT("c")) && !kv_prepend(cache, TEXT("k"), TEXT("a")));
  CHECK(!kv_get(cache, TEXT("k"), &item) && !strcmp(item.value, "abc"));
  CHECK(item.length == 3 && item.flags == 7 && item.expires == 4000000000);
  free(item.value);
  CHECK(kv_cas(cache, TEXT("k"), TEXT("new"), 0, 0, item.cas) == KV_SUCCESS);
  CHECK(kv_cas(cache, TEXT("k"), TEXT("x"), 0, 0, item.cas) == KV_DATA_EXISTS && holds("k", "new"));
  CHECK(!kv_replace(cache, TEXT("k"), NULL, 0, 0, 0) && holds("k", ""));
  CHECK(!kv_get_and_touch(cache, TEXT("k"), 4100000000, &item) && item.expires == 4100000000);
  free(item.value);
  CHECK(!kv_exist(cache, TEXT("k")) && !kv_touch(cache, TEXT("k"), -1));
  CHECK(kv_exist(cache, TEXT("k")) == KV_NOTFOUND && kv_delete(cache, TEXT("k")) == KV_NOTFOUND);
  CHECK(kv_get(cache, TEXT("k"), &item) == KV_NOTFOUND && !item.value);
}

static void sizes(void) {
  enum { LIMIT = 1 << 20 };
  char *big = calloc(LIMIT + 1, 1), small[4];
  kv_item item;
  big[LIMIT - 1] = 'z';
  CHECK(!kv_set(cache, TEXT("big"), big, LIMIT, 0, 0));
  CHECK(kv_get_into(cache, TEXT("big"), small, 4, &item) == KV_BUFFER_TOO_SMALL);
  CHECK(item.length == LIMIT && !item.value);
  CHECK(!kv_get(cache, TEXT("big"), &item) && !memcmp(item.value, big, LIMIT + 1));
  free(item.value);
  CHECK(kv_set(cache, TEXT("big"), big, LIMIT + 1, 0, 0) == KV_E2BIG);
  CHECK(strstr(kv_last_error_message(), "-I") && kv_exist(cache, TEXT("big")) == KV_NOTFOUND);
  CHECK(!strcmp(kv_last_error_message(), kv_strerror(KV_NOTFOUND)));
  CHECK(kv_exist(cache, big, 251) == KV_BAD_KEY_PROVIDED && kv_exist(cache, "", 0) == KV_BAD_KEY_PROVIDED);
  free(big);
}

static void counters(void) {
  uint64_t n;
  CHECK(kv_increment(cache, TEXT("n"), 1, &n) == KV_NOTFOUND);
  CHECK(!kv_decrement_with_initial(cache, TEXT("n"), 1, 5, 0, &n) && n == 5);
  CHECK(!kv_increment_with_initial(cache, TEXT("n"), UINT64_MAX, 0, 0, &n) && n == 4);
  CHECK(!kv_decrement(cache, TEXT("n"), 9, &n) && n == 0);
  CHECK(!kv_set(cache, TEXT("word"), TEXT("x"), 0, 0));
  CHECK(kv_increment(cache, TEXT("word"), 1, &n) == KV_CLIENT_ERROR);
}

static void note_item(void *seen, const char *key, size_t length, const kv_item *item) {
  CHECK(kv_exist(cache, key, length) == KV_SUCCESS);
  strncat(seen, item->value ? item->value : "?", 1);
}

static void note_stat(void *items, const char *name, uint64_t value) {
  if (!strcmp(name, "curr_items")) *(uint64_t *)items = value;
}

static void callbacks(void) {
  const char *keys[] = {"word", "absent", "n"};
  size_t lengths[] = {4, 6, 1};
  char seen[8] = "";
  uint64_t items = 0, one;
  CHECK(!kv_mget(cache, keys, lengths, 3, note_item, seen) && !kv_keys(cache, note_item, seen));
  CHECK(!strcmp(seen, "x0??"));
  CHECK(!kv_stats(cache, note_stat, &items) && !kv_stat(cache, "curr_items", &one));
  CHECK(items == 2 && one == 2 && kv_stat(cache, "bogus", &one) == KV_NOTFOUND);
  CHECK(!kv_set(cache, "p\0a", 3, NULL, 0, 0, 0) && !kv_set(cache, "p\0b", 3, NULL, 0, 0, 0));
  CHECK(kv_delete_prefix(cache, NULL, 0, &one) == KV_BAD_KEY_PROVIDED && one == 0);
  CHECK(!kv_delete_prefix(cache, "p\0", 2, &one) && one == 2);
  CHECK(!kv_delete_prefix(cache, TEXT("wo"), NULL) && kv_exist(cache, TEXT("word")) == KV_NOTFOUND);
  CHECK(!kv_delete_prefix(cache, TEXT("wo"), &one) && one == 0 && !kv_exist(cache, TEXT("n")));
  CHECK(!kv_flush(cache, 0) && kv_exist(cache, TEXT("n")) == KV_NOTFOUND);
}

static void touches_a_large_value(void) {
  static char value[5000];
  kv_item item;
  memset(value, 'v', sizeof value);
  CHECK(!kv_set(cache, TEXT("large"), value, sizeof value, 0, 0));
  CHECK(!kv_get_and_touch(cache, TEXT("large"), 4100000000, &item) && item.expires == 4100000000);
  CHECK(item.length == sizeof value && !memcmp(item.value, value, sizeof value) && !item.value[item.length]);
  free(item.value);
  CHECK(!kv_delete(cache, TEXT("large")));
}

static void batches(void) {
  const char *keys[] = {"one", "two", "three"};
  const void *values[] = {"1", NULL, "333"};
  size_t key_lengths[] = {3, 3, 5}, lengths[] = {1, 0, 3};
  kv_return_t results[3];
  kv_item item;
  CHECK(!kv_mset(cache, keys, key_lengths, values, lengths, 3, 0, 9, NULL));
  CHECK(holds("one", "1") && holds("two", "") && holds("three", "333"));
  CHECK(!kv_mdelete(cache, keys, key_lengths, 1, results) && results[0] == KV_SUCCESS);
  CHECK(!kv_mtouch(cache, keys, key_lengths, 3, 4000000000, results));
  CHECK(results[0] == KV_NOTFOUND && results[1] == KV_SUCCESS && results[2] == KV_SUCCESS);
  CHECK(!kv_get(cache, TEXT("three"), &item) && item.flags == 9 && item.expires == 4000000000);
  free(item.value);

  values[1] = calloc(1, lengths[1] = 2 << 20);
  CHECK(kv_mset(cache, keys, key_lengths, values, lengths, 3, 0, 0, results) == KV_E2BIG);
  CHECK(results[0] == KV_SUCCESS && results[1] == KV_E2BIG && results[2] == KV_E2BIG);
  CHECK(strstr(kv_last_error_message(), "2097152") && holds("one", "1"));
  free((void *)values[1]);

  key_lengths[2] = 0;
  CHECK(kv_mdelete(cache, keys, key_lengths, 3, results) == KV_BAD_KEY_PROVIDED);
  CHECK(results[0] == KV_BAD_KEY_PROVIDED && holds("one", "1"));
  CHECK(!kv_mdelete(cache, NULL, NULL, 0, NULL) && !kv_flush(cache, 0));
}

static void nulls(void) {
  const char *none[] = {NULL}, *unknown[] = {"colour=red"};
  size_t lengths[] = {1};
  kv_item item;
  kv_cache *other;
  uint64_t n;
  int mode;
  kv_return_t results[] = {
      kv_attach_temporary(NULL, 0), kv_attach(NULL), kv_attach_with(&other, NULL, 1), kv_attach_with(&other, none, 1),
      kv_attach_with(&other, unknown, 1), kv_protection(NULL, &mode), kv_protection(cache, NULL),
      kv_get(NULL, TEXT("k"), &item), kv_get(cache, NULL, 1, &item), kv_get(cache, TEXT("k"), NULL),
      kv_get_into(cache, TEXT("k"), NULL, 1, &item), kv_get_into(cache, TEXT("k"), &n, 1, NULL),
      kv_get_and_touch(cache, TEXT("k"), 0, NULL), kv_exist(NULL, TEXT("k")),
      kv_mget(cache, NULL, lengths, 1, note_item, NULL), kv_mget(cache, none, NULL, 1, note_item, NULL),
      kv_mget(cache, none, lengths, 1, note_item, NULL), kv_mget(cache, unknown, lengths, 1, NULL, NULL),
      kv_set(cache, TEXT("k"), NULL, 1, 0, 0), kv_set(cache, TEXT("k"), "", (size_t)-1, 0, 0),
      kv_add(NULL, TEXT("k"), TEXT("v"), 0, 0), kv_increment(cache, TEXT("k"), 1, NULL),
      kv_delete(cache, NULL, 1), kv_touch(NULL, TEXT("k"), 0), kv_flush(NULL, 0),
      kv_stat(cache, NULL, &n), kv_stat(cache, "bytes", NULL), kv_stats(cache, NULL, NULL),
      kv_mset(cache, unknown, lengths, NULL, lengths, 1, 0, 0, NULL), kv_mdelete(NULL, unknown, lengths, 1, NULL),
      kv_mtouch(cache, none, lengths, 1, 0, NULL),
      kv_keys(cache, NULL, NULL), kv_delete_prefix(cache, NULL, 1, &n), kv_delete_prefix(NULL, TEXT("k"), &n),
  };
  for (size_t i = 0; i < sizeof results / sizeof *results; i++) CHECK(results[i] == KV_INVALID_ARGUMENTS);
  kv_detach(NULL);
  CHECK(*kv_strerror(-5) && *kv_version());
}

static void settings(void) {
  const char *guarded[] = {"guarded=1", "lock_timeout_ms=50", "verify_reads=1"}, *nowhere[] = {"dir=/nonexistent"};
  kv_cache *other;
  int mode;
  CHECK(kv_attach_with(&other, nowhere, 1) == KV_CONNECTION_FAILURE && !other);
  CHECK(strstr(kv_last_error_message(), "start kv-bookkeeper"));
  CHECK(!kv_attach_with(&other, guarded, 3) && !kv_protection(other, &mode) && mode == KV_GUARDED);
  CHECK(!kv_set(other, TEXT("k"), TEXT("guarded"), 0, 0) && holds("k", "guarded"));
  kv_detach(other);
}

static void leaves_the_process_alone(void) {
  int entries = 0;
  DIR *threads = opendir("/proc/self/task");
  while (readdir(threads)) entries++;
  closedir(threads);
  CHECK(entries == 3);
  for (int number = 1; number < 32; number++) {
    struct sigaction action;
    CHECK(!sigaction(number, NULL, &action));
    CHECK(action.sa_handler == SIG_DFL || action.sa_handler == SIG_IGN);
  }
}

static void *count(void *unused) {
  uint64_t n;
  for (int i = 0; i < 20000; i++) CHECK(!kv_increment_with_initial(cache, TEXT("sum"), 1, 1, 0, &n));
  return unused;
}

static void forks_while_threads_are_inside_calls(void) {
  pthread_t threads[3];
  for (int i = 0; i < 3; i++) CHECK(!pthread_create(&threads[i], NULL, count, NULL));
  for (int i = 0, status; i < 5; i++) {
    if (fork() == 0) {
      count(NULL);
      kv_detach(cache);
      _exit(0);
    }
    CHECK(wait(&status) > 0 && status == 0);
  }
  for (int i = 0; i < 3; i++) pthread_join(threads[i], NULL);
  CHECK(holds("sum", "160000"));
}

static int compute(void *text, const char *key, size_t key_length, char **value, size_t *length) {
  if (!text || kv_exist(cache, key, key_length) != KV_NOTFOUND) return 1;
  *value = strdup(text);
  *length = strlen(text);
  return 0;
}

static void rebuilds(void) {
  char *value;
  size_t length;
  CHECK(kv_get_or_compute(cache, TEXT("made"), 0, NULL, NULL, &value, &length) == KV_INVALID_ARGUMENTS);
  CHECK(kv_get_or_compute(cache, TEXT("made"), 0, compute, NULL, &value, &length) == KV_COMPUTE_FAILED && !value);
  for (int i = 0; i < 2; i++) {
    CHECK(!kv_get_or_compute(cache, TEXT("made"), 0, compute, i ? "second" : "first", &value, &length));
    CHECK(length == 5 && !strcmp(value, "first"));
    free(value);
  }
  CHECK(!kv_report_rebuild(cache, 1000) && !kv_report_utility(cache, 0.5));
  CHECK(kv_sync(cache) == KV_NOT_SUPPORTED);
  kv_cache *other;
  CHECK(kv_attach_with(&other, (const char *[]){"pool=absent"}, 1) == KV_CONNECTION_FAILURE);
}

int main(int argc, char **argv) {
  int is_temporary = argc > 1 && !strcmp(argv[1], "temporary");
  CHECK((is_temporary ? kv_attach_temporary(&cache, 0) : kv_attach(&cache)) == KV_SUCCESS);
  stores();
  sizes();
  counters();
  callbacks();
  touches_a_large_value();
  batches();
  nulls();
  if (!is_temporary) settings();
  rebuilds();
  leaves_the_process_alone();
  forks_while_threads_are_inside_calls();
  kv_detach(cache);
  return 0;
}
