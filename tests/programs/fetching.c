// Gets and multi-gets in every order that a program may use them. It prints "ok" if all is as it should be.
//
//   fetching SOCKET OTHER_SOCKET
//
// With -DDIRECT it also checks what only the drop-in promises.

#include <assert.h>
#include <libmemcached/memcached.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "own_allocator.h"

#define SPAN(text) text, strlen(text)
#define COUNT(array) (sizeof(array) / sizeof *(array))

enum { BINARY = 1, PREFIX = 2, OWN_ALLOCATOR = 4, SETTINGS = 8, MANY = 70 };

static const size_t sizes[] = {1, 0, 1023, 1024, 5, 1025, 5000, 128, 70000, 300000, 7};
static char pattern[300100], names[MANY][8];
static const char *sockets[2], *keys[MANY];
static size_t lengths[MANY];
static int settings;
static memcached_return_t code;

static void use_own_allocator(memcached_st *handle) {
  assert(!memcached_set_memory_allocators(handle, own_malloc, own_free, own_realloc, own_calloc, &blocks));
}

static void release(memcached_st *handle, void *block) {
  if (memcached_get_memory_allocators_context(handle)) own_free(handle, block, &blocks);
  else free(block);
}

// The library would give a handle that it has allocated itself to our allocator to free.
static memcached_st *new_handle(memcached_st *place, int server) {
  memcached_st *handle = memcached_create(place);
  if (settings & OWN_ALLOCATOR) use_own_allocator(handle);
  memcached_behavior_set(handle, MEMCACHED_BEHAVIOR_BINARY_PROTOCOL, settings & BINARY);
  if (settings & PREFIX) memcached_callback_set(handle, MEMCACHED_CALLBACK_PREFIX_KEY, "app:");
  assert(!memcached_server_add_unix_socket(handle, sockets[server]));
  return handle;
}

// Item N has the flags N, and its value starts at byte N of the pattern.
static size_t size_of(size_t item) {
  return item < COUNT(sizes) ? sizes[item] : item;
}

static void check_value(size_t item, const char *value, size_t length, uint32_t flags) {
  assert(length == size_of(item) && flags == item && (!length || !memcmp(value, pattern + item, length)));
}

static void check_result(size_t item, const memcached_result_st *result) {
  assert(result && memcached_result_key_length(result) == lengths[item]);
  assert(!memcmp(memcached_result_key_value(result), keys[item], lengths[item]));
  check_value(item, memcached_result_value(result), memcached_result_length(result), memcached_result_flags(result));
}

static void ask(memcached_st *handle, size_t first, size_t count) {
  assert(!memcached_mget(handle, keys + first, lengths + first, count));
}

static void fetch(memcached_st *handle, size_t item, memcached_result_st *result) {
  assert(memcached_fetch_result(handle, result, &code) == result && !code);
  check_result(item, result);
}

static void check_end(memcached_st *handle, memcached_result_st *result, memcached_return_t expected) {
  assert(!memcached_fetch_result(handle, result, &code) && code == expected);
  assert(!result || !memcached_result_length(result));
}

static void get(memcached_st *handle, size_t item) {
  size_t length;
  uint32_t flags;
  char *value = memcached_get(handle, SPAN(keys[item]), &length, &flags, &code);
  assert(!code && (length ? !value[length] : !value));
  check_value(item, value, length, flags);
  // A small value never comes in the block of a large one.
  if (value && !memcached_get_memory_allocators_context(handle)) assert(malloc_usable_size(value) < length + 8192);
  release(handle, value);
}

static void miss(memcached_st *handle, const char *key) {
  assert(!memcached_get(handle, SPAN(key), NULL, NULL, &code) && code == MEMCACHED_NOTFOUND);
}

static memcached_return_t check_visited(const memcached_st *handle, memcached_result_st *result, void *item) {
  (void)handle;
  check_result((*(size_t *)item)++, result);
  return MEMCACHED_SUCCESS;
}

static void one_key_in_every_way(memcached_st *handle) {
  memcached_st *other = memcached_create(NULL);
  memcached_result_st reused, foreign, *made;
  memcached_result_create(handle, &reused), memcached_result_create(other, &foreign);
  for (size_t item = 0; item < COUNT(sizes); item++) {
    ask(handle, item, 1), fetch(handle, item, &reused), check_end(handle, &reused, MEMCACHED_END);
    check_end(handle, &reused, MEMCACHED_NOTFOUND);
    ask(handle, item, 1), fetch(handle, item, &foreign), check_end(handle, &foreign, MEMCACHED_END);

    ask(handle, item, 1), check_result(item, made = memcached_fetch_result(handle, NULL, &code));
    // The end of a fetch frees a result that the library has made.
    assert(!memcached_fetch_result(handle, made, &code) && code == MEMCACHED_END);

    char key[MEMCACHED_MAX_KEY];
    size_t key_length, length, visited = item;
    uint32_t flags;
    ask(handle, item, 1);
    char *value = memcached_fetch(handle, key, &key_length, &length, &flags, &code);
    assert(!code && key_length == lengths[item] && !memcmp(key, keys[item], key_length));
    check_value(item, value, length, flags), release(handle, value);
    assert(!memcached_fetch(handle, key, &key_length, &length, &flags, &code) && code == MEMCACHED_END);

    memcached_execute_fn visit = check_visited;
    ask(handle, item, 1);
    assert(!memcached_fetch_execute(handle, &visit, &visited, 1) && visited == item + 1);

    assert(!memcached_mget(handle, (const char *[]){"absent"}, (size_t[]){6}, 1));
    check_end(handle, &reused, MEMCACHED_NOTFOUND);
  }
  memcached_result_free(&reused), memcached_result_free(&foreign), memcached_free(other);
}

static void results_outlast_later_calls(memcached_st *handle) {
  memcached_result_st results[COUNT(sizes)], spare;
  memcached_result_create(handle, &spare);
  for (size_t item = 0; item < COUNT(sizes); item++) {
    ask(handle, item, 1), fetch(handle, item, memcached_result_create(handle, &results[item]));
    check_end(handle, &spare, MEMCACHED_NOTFOUND);
    get(handle, item);
  }
  for (size_t item = 0; item < COUNT(sizes); item++) {
    check_result(item, &results[item]);
    assert(!memcached_result_set_value(&results[item], pattern, 2000));
    char *value = memcached_result_take_value(&results[item]);
    assert(!memcmp(value, pattern + item, sizes[item]) && !memcmp(value + sizes[item], pattern, 2000));
    release(handle, value), memcached_result_free(&results[item]);
  }
  memcached_result_free(&spare);
}

static void results_are_abandoned(memcached_st *handle) {
  memcached_result_st result;
  for (size_t count = 1; count <= MANY; count += 23) {
    for (int next = 0; next < 7; next++) {
      ask(handle, count == 1 ? 6 : 0, count);
      memcached_result_create(handle, &result);
      for (size_t item = 0; item < count / 2; item++) fetch(handle, item, &result);
      memcached_result_free(&result), memcached_result_create(handle, &result);
      if (next == 0) get(handle, 4);
      if (next == 1) miss(handle, "absent");
      if (next == 2) ask(handle, 7, 1), fetch(handle, 7, &result);
      if (next == 3) ask(handle, 4, 2), fetch(handle, 4, &result), fetch(handle, 5, &result);
      if (next == 4) memcached_quit(handle);
      // In the text protocol, these keys take the socket.
      if (next == 5) miss(handle, "ab\tsent");
      if (next == 6) assert(!memcached_mget(handle, (const char *[]){"ab\tsent"}, (size_t[]){7}, 1));
      check_end(handle, &result, next == 2 || next == 3 ? MEMCACHED_END : MEMCACHED_NOTFOUND);
      memcached_result_free(&result);
    }
  }
}

static void results_are_fetched_late(memcached_st *handle) {
  memcached_result_st result;
  memcached_result_create(handle, &result);
  for (size_t count = 1; count <= MANY; count += 23) {
    // PHP turns tokens on only while it sends the keys.
    memcached_behavior_set(handle, MEMCACHED_BEHAVIOR_SUPPORT_CAS, 1);
    ask(handle, 0, count);
    memcached_behavior_set(handle, MEMCACHED_BEHAVIOR_SUPPORT_CAS, 0);
    memcached_st *clone = memcached_clone(&(memcached_st){0}, handle);
    check_end(clone, NULL, MEMCACHED_NOTFOUND);
    get(clone, 6), ask(clone, 2, 1), memcached_free(clone);
    for (size_t item = 0; item < count; item++) {
#ifdef DIRECT
      assert(!memcached_set(handle, SPAN("between"), SPAN("1"), 0, 0));
#endif
      fetch(handle, item, &result);
      assert(memcached_result_cas(&result));
    }
    check_end(handle, &result, MEMCACHED_END);
  }
  ask(handle, 0, 1), fetch(handle, 0, &result);
  assert(!memcached_result_cas(&result) == !(settings & BINARY));
  check_end(handle, &result, MEMCACHED_END), memcached_result_free(&result);
}

// Only the first server has the items. The allocator gives each new list the address of the last.
static void the_handle_changes(void) {
  memcached_st place, *handle = new_handle(&place, 0), *second = new_handle(&(memcached_st){0}, 1);
  for (int round = 0; round < 20; round++) {
    get(handle, 0), miss(second, keys[0]), get(handle, 0);
    memcached_servers_reset(handle);
    assert(!memcached_get(handle, SPAN(keys[0]), NULL, NULL, &code) && code == MEMCACHED_NO_SERVERS);
    memcached_server_add_unix_socket(handle, sockets[1]), miss(handle, keys[0]);
    memcached_servers_reset(handle), memcached_server_add_unix_socket(handle, sockets[0]), get(handle, 0);
    memcached_free(handle), handle = memcached_clone(&place, second), miss(handle, keys[0]);
    memcached_free(handle), handle = new_handle(&place, 0), get(handle, 0);
  }
  memcached_callback_set(handle, MEMCACHED_CALLBACK_PREFIX_KEY, "other:"), miss(handle, keys[0]);
  memcached_callback_set(handle, MEMCACHED_CALLBACK_PREFIX_KEY, settings & PREFIX ? "app:" : NULL), get(handle, 0);

  // The library cannot add a server while it is connected to another.
  memcached_quit(handle);
  memcached_server_add_unix_socket(handle, sockets[1]);
  for (size_t item = 0; item < MANY; item++) {
    if (memcached_generate_hash(handle, SPAN(keys[item]))) miss(handle, keys[item]);
    else get(handle, item);
  }
  memcached_free(handle), memcached_free(second);
}

static void the_allocator_changes(void) {
  memcached_st *handle = new_handle(&(memcached_st){0}, 0);
  miss(handle, "absent");
  memcached_servers_reset(handle), memcached_callback_set(handle, MEMCACHED_CALLBACK_PREFIX_KEY, NULL);
  use_own_allocator(handle);
  memcached_server_add_unix_socket(handle, sockets[0]), miss(handle, "absent");
  memcached_free(handle);
}

static void a_bad_byte_is_found_anywhere_in_a_key(void) {
  memcached_st *handle = new_handle(&(memcached_st){0}, 0);
  memcached_behavior_set(handle, MEMCACHED_BEHAVIOR_VERIFY_KEY, 1);
  char key[MEMCACHED_MAX_KEY] = "";
  for (size_t length = 1; length <= 250; length += length < 70 ? 1 : 18) {
    memset(key, length % 2 ? '!' : '~', length);
    for (size_t at = 0; at < length; at++) {
      for (const char *bad = " \n\x7f\x80\xff"; *bad; bad++) {
        miss(handle, key);
        char good = key[at];
        key[at] = *bad;
        assert(memcached_set(handle, key, length, SPAN("1"), 0, 0) == MEMCACHED_BAD_KEY_PROVIDED);
        key[at] = good;
      }
    }
  }
  memcached_free(handle);
}

#ifdef DIRECT
static long allocations;
void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
void *malloc(size_t size) { return allocations++, __libc_malloc(size); }
void *calloc(size_t count, size_t size) { return allocations++, __libc_calloc(count, size); }
void *realloc(void *block, size_t size) { return allocations++, __libc_realloc(block, size); }

static void warm_multi_gets_allocate_nothing(memcached_st *handle) {
  memcached_result_st result;
  memcached_result_create(handle, &result);
  for (size_t count = 1; count < MANY - 20; count += 23) {
    long before = 0;
    for (int round = 0; round < 10; round++) {
      if (round == 3) before = allocations;
      ask(handle, 20, count);
      for (size_t item = 20; item < 20 + count; item++) fetch(handle, item, &result);
      check_end(handle, &result, MEMCACHED_END);
    }
    assert(before && allocations == before);
  }
  memcached_result_free(&result);
}
#endif

#ifdef DIRECT
// The real library damages its memory here.
static void a_result_may_be_made_for_no_handle(memcached_st *handle) {
  memcached_result_st result;
  assert(memcached_result_create(NULL, &result));
  for (size_t item = 0; item < COUNT(sizes); item++) {
    assert(!memcached_mget(handle, &keys[item], &lengths[item], 1) && memcached_fetch_result(handle, &result, &code));
    assert(memcached_result_length(&result) == size_of(item));
    assert(!size_of(item) || !memcmp(memcached_result_value(&result), pattern + item, size_of(item)));
    assert(!memcached_fetch_result(handle, &result, &code));
  }
  memcached_result_free(&result);
}
#endif

int main(int argc, char **argv) {
  assert(argc == 3);
  sockets[0] = argv[1], sockets[1] = argv[2];
  for (size_t i = 0; i < sizeof pattern; i++) pattern[i] = 1 + random() % 255;
  for (int item = 0; item < MANY; item++) keys[item] = names[item], lengths[item] = sprintf(names[item], "key%d", item);
  for (settings = 0; settings < SETTINGS; settings++) {
    memcached_st *handle = new_handle(&(memcached_st){0}, 0);
    for (size_t item = 0; item < MANY; item++) assert(!memcached_set(handle, SPAN(keys[item]), pattern + item, size_of(item), 0, item));
    one_key_in_every_way(handle);
    results_outlast_later_calls(handle);
    results_are_fetched_late(handle);
    results_are_abandoned(handle);
#ifdef DIRECT
    a_result_may_be_made_for_no_handle(handle);
    warm_multi_gets_allocate_nothing(handle);
#endif
    ask(handle, 9, 1), memcached_free(handle);
    the_handle_changes();
    the_allocator_changes();
    if (!settings) a_bad_byte_is_found_anywhere_in_a_key();
    assert(!blocks);
  }
  puts("ok");
  return 0;
}
