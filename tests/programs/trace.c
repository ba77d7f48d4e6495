// Makes random libmemcached calls, and prints all that they return.
//
//   trace SEED CALLS text|binary SOCKET...

#include <inttypes.h>
#include <libmemcached/memcached.h>
#include <libmemcached/util.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "own_allocator.h"

#define ROLL(sides) (random() % (sides))
#define PICK(array) ((array)[ROLL(sizeof(array) / sizeof *(array))])
#define SPAN(text) text, strlen(text)

static char longest[251], too_long[252], large[3001], oversized[9001];
static const char *keys[] = {"a", "a", "b", "b", "cc", "cc", "dd", "e", longest, too_long, ""};
static const char *values[] = {"5000", "5000", "5000", "text", "text", "", large, oversized};
static const time_t expirations[] = {0, 0, 0, 0, 5000, 5000, -1, UINT32_MAX, 2592001};
static uint64_t token = 1;
static int binary, servers;

static void release(memcached_st *handle, void *block) {
  if (memcached_get_memory_allocators_context(handle)) own_free(handle, block, &blocks);
  else free(block);
}

static uint64_t digest(const char *key, size_t key_length, const char *value, size_t length, uint32_t flags) {
  uint64_t hash = flags + 2 * length + !value;
  for (size_t i = 0; i < key_length; i++) hash = hash * 131 + key[i];
  for (size_t i = 0; i < length; i++) hash = hash * 131 + value[i];
  return hash;
}

// Servers answer in any order, so items are summed.
static memcached_return_t add_up(const memcached_st *handle, memcached_result_st *result, void *sum) {
  (void)handle;
  size_t length = memcached_result_length(result);
  *(uint64_t *)sum += !memcached_result_cas(result) +
                      digest(memcached_result_key_value(result), memcached_result_key_length(result),
                             length ? memcached_result_value(result) : "", length, memcached_result_flags(result));
  return MEMCACHED_SUCCESS;
}

static memcached_return_t supply(const memcached_st *handle, const char *key, size_t length, memcached_result_st *result) {
  (void)handle;
  memcached_result_set_flags(result, 3);
  return length == 1 ? memcached_result_set_value(result, key, length) : MEMCACHED_NOTFOUND;
}

static memcached_return_t note_delete(const memcached_st *handle, const char *key, size_t length) {
  (void)handle;
  printf(" deleted %.*s", (int)length, key);
  return MEMCACHED_SUCCESS;
}

static memcached_return_t get(memcached_st *handle, const char *group, const char *key) {
  size_t length = 99;
  uint32_t flags = 0;
  memcached_return_t code;
  char *value = group ? memcached_get_by_key(handle, SPAN(group), SPAN(key), &length, &flags, &code)
                      : memcached_get(handle, SPAN(key), &length, &flags, &code);
  printf(" get %zu %" PRIx64, length, digest("", 0, value, length, flags));
  if (value && value[length]) abort();
  release(handle, value);
  return code;
}

static memcached_return_t get_many(memcached_st *handle, const char *group) {
  const char *wanted[6];
  size_t lengths[6], count = ROLL(7), length, key_length;
  for (size_t i = 0; i < count; i++) lengths[i] = strlen(wanted[i] = keys[ROLL(20) ? ROLL(8) : 9]);
  uint64_t sum = 0;
  uint32_t flags;
  memcached_execute_fn visit = add_up;
  int way = ROLL(5);
  memcached_return_t code =
      way == 0 ? memcached_mget_execute(handle, wanted, lengths, count, &visit, &sum, 1)
      : group  ? memcached_mget_by_key(handle, SPAN(group), wanted, lengths, count)
               : memcached_mget(handle, wanted, lengths, count);
  printf(" mget %d of %zu: %d", way, count, code);
  if (code) return code;
  memcached_result_st own, *result = memcached_result_create(handle, &own);
  char key[MEMCACHED_MAX_KEY];
  if (way <= 1) code = memcached_fetch_execute(handle, &visit, &sum, 1);
  while (way == 2 && memcached_fetch_result(handle, result, &code)) add_up(handle, result, &sum);
  while (way == 3 && !code) {
    char *value = memcached_fetch(handle, key, &key_length, &length, &flags, &code);
    sum += digest(key, key_length, value, length, flags);
    release(handle, value);
  }
  // The results are abandoned, and a get drops them.
  if (way == 4) code = get(handle, NULL, "cc");
  memcached_result_free(&own);
  printf(" %" PRIx64, sum);
  return code;
}

static memcached_return_t swap(memcached_st *handle, const char *key, const char *value) {
  size_t length = strlen(key);
  memcached_return_t code = memcached_mget(handle, &key, &length, 1);
  for (memcached_result_st *result; !code && (result = memcached_fetch_result(handle, NULL, &code));) {
    if (memcached_result_cas(result)) token = memcached_result_cas(result);
    memcached_result_free(result);
  }
  printf(" cas after %d", code);
  if (!memcached_behavior_get(handle, MEMCACHED_BEHAVIOR_SUPPORT_CAS)) token = INT64_MAX;
  return memcached_cas(handle, SPAN(key), SPAN(value), 0, 9, ROLL(3) ? token : INT64_MAX);
}

static memcached_return_t count(memcached_st *handle, const char *group, const char *key) {
  uint64_t value = 77, delta = ROLL(3);
  time_t expiration = ROLL(4) ? 0 : MEMCACHED_EXPIRATION_NOT_ADD;
  int way = ROLL(6);
  if (!group) group = key;
  memcached_return_t code =
      way == 0   ? memcached_increment(handle, SPAN(key), delta, &value)
      : way == 1 ? memcached_decrement(handle, SPAN(key), delta, &value)
      : way == 2 ? memcached_increment_by_key(handle, SPAN(group), SPAN(key), delta, &value)
      : way == 3 ? memcached_decrement_by_key(handle, SPAN(group), SPAN(key), delta, &value)
      : way == 4 ? memcached_increment_with_initial(handle, SPAN(key), delta, 5000, expiration, &value)
                 : memcached_decrement_with_initial_by_key(handle, SPAN(group), SPAN(key), delta, 5000, expiration, &value);
  printf(" count %d %" PRIu64, way, value);
  return code;
}

static memcached_return_t store(memcached_st *handle, const char *group, const char *key, const char *value) {
  __typeof__(&memcached_set) plain[] = {memcached_set, memcached_add, memcached_replace, memcached_append, memcached_prepend};
  __typeof__(&memcached_set_by_key) grouped[] = {memcached_set_by_key, memcached_add_by_key, memcached_replace_by_key,
                                                 memcached_append_by_key, memcached_prepend_by_key};
  int way = ROLL(2) ? 0 : ROLL(5);
  time_t expiration = PICK(expirations);
  uint32_t flags = ROLL(2) ? 0 : UINT32_MAX;
  if (way >= 3 && value == large) value = "x";
  printf(" store %d of %zu at %ld", way, strlen(value), (long)expiration);
  return group ? grouped[way](handle, SPAN(group), SPAN(key), SPAN(value), expiration, flags)
               : plain[way](handle, SPAN(key), SPAN(value), expiration, flags);
}

// The system's library stays in step only if a get follows writes that it did not wait for.
static memcached_return_t without_waiting(memcached_st *handle, const char *key) {
  memcached_behavior_t mode = ROLL(2) ? MEMCACHED_BEHAVIOR_NOREPLY : MEMCACHED_BEHAVIOR_BUFFER_REQUESTS;
  memcached_behavior_set(handle, mode, 1);
  printf(" mode %d: %d", mode, memcached_set(handle, SPAN(key), SPAN("5000"), 0, 0));
  uint64_t value = 0;
  if (mode == MEMCACHED_BEHAVIOR_NOREPLY) printf(" %d", memcached_add(handle, SPAN(key), SPAN("x"), 0, 0));
  if (mode == MEMCACHED_BEHAVIOR_NOREPLY) printf(" %d", memcached_increment(handle, SPAN(key), 1, &value));
  if (ROLL(2)) printf(" %" PRIu64 " %d", value, memcached_delete(handle, SPAN(key), 0));
  memcached_return_t code = get(handle, NULL, key);
  memcached_behavior_set(handle, mode, 0);
  return code;
}

static void call(memcached_st *handle) {
  const char *key = PICK(keys), *value = PICK(values), *group = ROLL(4) ? NULL : "group";
  if (key == longest && memcached_callback_get(handle, MEMCACHED_CALLBACK_PREFIX_KEY, NULL)) key = "a";
  const char *plain_key = keys[ROLL(8)];
  uint64_t query = memcached_query_id(handle);
  int kind = ROLL(100);
  printf("%d %.2s(%zu)%s", kind, key, strlen(key), group ? " grouped" : "");
  memcached_return_t code =
      kind < 30   ? store(handle, group, key, value)
      : kind < 48 ? get(handle, group, key)
      : kind < 62 ? get_many(handle, group)
      : kind < 70 ? swap(handle, key, value)
      : kind < 82 ? count(handle, group, key)
      : kind < 85 ? memcached_delete(handle, SPAN(key), !ROLL(10))
      : kind < 87 ? memcached_delete_by_key(handle, SPAN("group"), SPAN(key), 0)
      : kind < 91 ? memcached_touch(handle, SPAN(key), PICK(expirations))
      : kind < 96 ? memcached_exist(handle, SPAN(plain_key))
      : kind < 99 ? without_waiting(handle, plain_key)
                  : memcached_flush(handle, 0);
  printf(" -> %d, last error %d", code, memcached_last_error(handle));
  printf(", %s\n", servers == 1 && memcached_query_id(handle) == query + 1 ? "one query" : "");
}

static void configure(memcached_st *handle) {
  int dice = ROLL(256);
  printf("settings %x\n", dice);
  memcached_behavior_set(handle, MEMCACHED_BEHAVIOR_BINARY_PROTOCOL, binary);
  memcached_behavior_set(handle, MEMCACHED_BEHAVIOR_SUPPORT_CAS, dice & 1);
  memcached_behavior_set(handle, MEMCACHED_BEHAVIOR_TCP_NODELAY, dice & 2);
  memcached_behavior_set(handle, MEMCACHED_BEHAVIOR_HASH_WITH_PREFIX_KEY, dice & 2);
  if (dice & 4) memcached_callback_set(handle, MEMCACHED_CALLBACK_PREFIX_KEY, "app:");
  if (dice & 8 && dice & 16) memcached_callback_set(handle, MEMCACHED_CALLBACK_GET_FAILURE, (void *)supply);
  if (dice & 32 && dice & 16) memcached_callback_set(handle, MEMCACHED_CALLBACK_DELETE_TRIGGER, (void *)note_delete);
  if (dice & 64 && dice & 128) memcached_set_encoding_key(handle, SPAN("secret"));
}

int main(int argc, char **argv) {
  srandom(atoi(argv[1]));
  binary = !strcmp(argv[3], "binary"), servers = argc - 4;
  memset(longest, 'k', 250), memset(too_long, 'k', 251), memset(large, 'x', 3000), memset(oversized, 'x', 9000);
  for (int done = 0; done < atoi(argv[2]); done += 100) {
    memcached_st own, *handle = memcached_create(&own), *used = handle;
    memcached_pool_st *pool = NULL;
    memcached_return_t code;
    int way = ROLL(3);
    if (way == 0) memcached_set_memory_allocators(handle, own_malloc, own_free, own_realloc, own_calloc, &blocks);
    configure(handle);
    for (int i = 4; i < argc; i++) memcached_server_add_unix_socket(handle, argv[i]);
    if (way == 1) used = memcached_clone(NULL, handle);
    if (way == 2) used = memcached_pool_fetch(pool = memcached_pool_create(handle, 1, 2), NULL, &code);
    memcached_flush(used, 0);
    for (int i = 0; i < 100; i++) call(used);
    if (way == 1) memcached_free(used);
    if (way == 2) memcached_pool_release(pool, used), memcached_pool_destroy(pool);
    memcached_free(handle);
    printf("%ld blocks leaked\n", blocks);
  }
  return 0;
}
