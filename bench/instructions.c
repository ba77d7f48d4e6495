// Makes each kind of call many times, and has callgrind write a count for each. See `instructions`.
//
//   instructions SOCKET

#include <kv.h>
#include <libmemcached/memcached.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <valgrind/callgrind.h>

enum { KEY_COUNT = 1000, KEY_BYTES = 20, VALUE_BYTES = 128, BATCH = 10, WARM_PASSES = 3, PASSES = 20 };

typedef char key_set[KEY_COUNT][KEY_BYTES + 1];

static key_set stored, missing, numbers;
static char value[VALUE_BYTES];
static kv_cache *cache;
static memcached_st *handle;
static memcached_result_st fetched;

// Each returns whether the call did as it should.

static bool get(const char *key) {
  kv_item item;
  return kv_get_into(cache, key, KEY_BYTES, value, sizeof value, &item) == KV_SUCCESS;
}

static bool miss(const char *key) {
  kv_item item;
  return kv_get_into(cache, key, KEY_BYTES, value, sizeof value, &item) == KV_NOTFOUND;
}

static bool set(const char *key) {
  return kv_set(cache, key, KEY_BYTES, value, sizeof value, 0, 0) == KV_SUCCESS;
}

static bool increment(const char *key) {
  uint64_t sum;
  return kv_increment(cache, key, KEY_BYTES, 1, &sum) == KV_SUCCESS;
}

static bool get_and_free(const char *key) {
  size_t length;
  uint32_t flags;
  memcached_return_t code;
  free(memcached_get(handle, key, KEY_BYTES, &length, &flags, &code));
  return code == MEMCACHED_SUCCESS;
}

static bool set_by_handle(const char *key) {
  return memcached_set(handle, key, KEY_BYTES, value, sizeof value, 0, 0) == MEMCACHED_SUCCESS;
}

static inline bool ask_and_fetch(const char *const *keys, const size_t *lengths, size_t count) {
  memcached_return_t code = memcached_mget(handle, keys, lengths, count);
  while (code == MEMCACHED_SUCCESS && memcached_fetch_result(handle, &fetched, &code)) count--;
  return code == MEMCACHED_END && count == 0;
}

static bool fetch_one(const char *key) {
  return ask_and_fetch(&key, &(size_t){KEY_BYTES}, 1);
}

static bool fetch_batch(const char *first) {
  const char *keys[BATCH];
  size_t lengths[BATCH];
  for (int i = 0; i < BATCH; i++) keys[i] = first + i * sizeof *stored, lengths[i] = KEY_BYTES;
  return ask_and_fetch(keys, lengths, BATCH);
}

static void require(bool is_well, const char *what) {
  if (is_well) return;
  fprintf(stderr, "instructions: %s has failed\n", what);
  exit(1);
}

// The count's label is the number of keys that it covers, and the name.
static void count(const char *name, bool (*call)(const char *), key_set keys, int keys_per_call) {
  char label[100];
  snprintf(label, sizeof label, "%d %s", PASSES * KEY_COUNT, name);
  for (int pass = -WARM_PASSES; pass < PASSES; pass++) {
    if (pass == 0) CALLGRIND_ZERO_STATS;
    for (int i = 0; i < KEY_COUNT; i += keys_per_call) require(call(keys[i]), name);
  }
  CALLGRIND_DUMP_STATS_AT(label);
}

int main(int argc, char **argv) {
  require(argc == 2, "reading the arguments");
  require(kv_attach(&cache) == KV_SUCCESS, "attaching");
  handle = memcached_create(NULL);
  require(handle && memcached_server_add_unix_socket(handle, argv[1]) == MEMCACHED_SUCCESS, "making a handle");
  memcached_result_create(handle, &fetched);
  for (int i = 0; i < KEY_COUNT; i++) {
    snprintf(stored[i], sizeof *stored, "stored-%013d", i);
    snprintf(missing[i], sizeof *missing, "missing-%012d", i);
    snprintf(numbers[i], sizeof *numbers, "number-%013d", i);
    require(set(stored[i]) && kv_set(cache, numbers[i], KEY_BYTES, "0", 1, 0, 0) == KV_SUCCESS, "filling the cache");
  }
  count("get", get, stored, 1);
  count("miss", miss, missing, 1);
  count("set", set, stored, 1);
  count("incr", increment, numbers, 1);
  count("memcached_get, and free", get_and_free, stored, 1);
  count("memcached_set", set_by_handle, stored, 1);
  count("memcached_mget of 1 key, and its fetches", fetch_one, stored, 1);
  count("the same with 10 keys, for each key", fetch_batch, stored, BATCH);
  return 0;
}
