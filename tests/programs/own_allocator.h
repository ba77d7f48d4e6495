// An allocator for memcached_set_memory_allocators, which counts its blocks.

#include <libmemcached/memcached.h>
#include <stdlib.h>
#include <string.h>

static long blocks;

// Blocks start with a mark, so that one from another allocator is noticed.
static void *own_realloc(const memcached_st *handle, void *block, size_t size, void *context) {
  (void)handle;
  void **start = block ? (void **)block - 2 : NULL;
  if (start && *start != context) abort();
  blocks += !start;
  start = realloc(start, size + 16);
  *start = context;
  return start + 2;
}

static void *own_malloc(const memcached_st *handle, size_t size, void *context) {
  return own_realloc(handle, NULL, size, context);
}

static void *own_calloc(const memcached_st *handle, size_t count, size_t size, void *context) {
  return memset(own_malloc(handle, count * size, context), 0, count * size);
}

static void own_free(const memcached_st *handle, void *block, void *context) {
  if (block) free((void **)own_realloc(handle, block, 0, context) - 2), blocks--;
}
