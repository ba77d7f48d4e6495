// libkv: memcached without the socket. Link with `pkg-config --cflags --libs libkv`.
//
// - A kv_cache may be used by any number of threads at once, and goes on working in a forked child.
// - Keys have 1 to 250 bytes, of any value. Keys and values need no terminating zero.
// - An expiration is memcached's: 0 is never, up to 30 days is seconds from now, more is a Unix time,
//   and a negative one has passed.
// - A null pointer gives KV_INVALID_ARGUMENTS, unless it is to zero bytes or a function says otherwise.
// - Callbacks run with the heap shut and no lock held, so they may call libkv. They must return.
// - The library starts no thread and installs no signal handler.
//
// This file is generated: run `make header`.

#ifndef LIBKV_KV_H
#define LIBKV_KV_H

#include <stddef.h>
#include <stdint.h>
#include <time.h>

// No protection key is to be had, so a stray write can damage the cache.
#define KV_UNGATED 0

// A protection key shuts the heap, except to a thread that is inside a call.
#define KV_GATED 1

// The heap is mapped read-only, and writes go through the bookkeeper.
#define KV_GUARDED 2

// A protection key lets any thread read the heap, but only one that is inside a call write to it.
#define KV_GATED_WRITES 3

// A handle on the cache.
typedef struct kv_cache kv_cache;

// Codes below 1000 have the names and the numbers of libmemcached's. Later versions may add more.
typedef int kv_return_t;

// The name lasts only until the callback returns.
typedef void (*kv_stat_fn)(void *context, const char *name, uint64_t value);

// An item's value and details.
typedef struct kv_item {
  char *value;
  size_t length;
  // For kv_cas. It changes whenever the value does.
  uint64_t cas;
  // The Unix time at which the item is gone, or 0 for never.
  time_t expires;
  uint32_t flags;
} kv_item;

// The key and the item last only until the callback returns.
typedef void (*kv_item_fn)(void *context,
                           const char *key,
                           size_t key_length,
                           const struct kv_item *item);

// Sets *value to a block from malloc, which libkv frees, and *length to its length. Returns 0, or
// anything else if it fails.
typedef int (*kv_compute_fn)(void *context,
                             const char *key,
                             size_t key_length,
                             char **value,
                             size_t *length);

#define KV_SUCCESS 0

#define KV_FAILURE 1

#define KV_CONNECTION_FAILURE 3

#define KV_CLIENT_ERROR 9

#define KV_SERVER_ERROR 10

#define KV_DATA_EXISTS 12

#define KV_NOTSTORED 14

#define KV_NOTFOUND 16

#define KV_MEMORY_ALLOCATION_FAILURE 17

#define KV_NOT_SUPPORTED 28

#define KV_TIMEOUT 31

#define KV_BAD_KEY_PROVIDED 33

#define KV_E2BIG 37

#define KV_INVALID_ARGUMENTS 38

#define KV_AUTH_FAILURE 41

#define KV_IN_PROGRESS 46

#define KV_SERVER_MEMORY_ALLOCATION_FAILURE 48

#define KV_BUFFER_TOO_SMALL 1000

#define KV_INTERRUPTED 1001

#define KV_BACKUP_FAILURE 1002

#define KV_NOT_DURABLE 1003

#define KV_COMPUTE_FAILED 1004

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Attaches to the cache in $KV_DIR, or else in the default folder. On failure *cache is null.
kv_return_t kv_attach(struct kv_cache **cache);

// As kv_attach, with any of these settings:
//
// - dir=PATH: the cache's folder.
// - create=64m: do without a bookkeeper while none runs, and make a heap of this size if the folder
//   has none. By default it is $KV_CREATE.
// - pool=NAME: which of its pools to use. By default it is $KV_POOL, or else "default".
// - rebuild_timeout_ms=10000: how long callers of kv_get_or_compute wait for each other.
// - lock_timeout_ms=1000: how long a write waits for a stopped client that has libkv 0.1 inside.
// - bookkeeper_timeout_ms=5000: how long to wait for the bookkeeper's answer.
// - verify_reads=1: verify each value's checksum.
// - guarded=1: map the heap read-only even if direct writes are allowed.
// - gate=writes: let the protection key stop stray writes only, which makes reads faster.
// - gate=off: use no protection key. By default the gate is $KV_GATE, or else "on".
kv_return_t kv_attach_with(struct kv_cache **cache, const char *const *settings, size_t count);

// Makes a new, empty cache that needs no bookkeeper, for tests. Only forked children share it. It
// has no name, and is gone with its last user, however that ends. It has this many bytes, at least
// 8 MiB, or 64 MiB for zero.
kv_return_t kv_attach_temporary(struct kv_cache **cache, size_t bytes);

// Frees the handle, which no other thread may be using. In a forked child this leaves the parent
// attached. Null is ignored. Ending the process without it does no harm.
void kv_detach(struct kv_cache *cache);

// Sets *mode to KV_UNGATED, KV_GATED, KV_GATED_WRITES or KV_GUARDED.
kv_return_t kv_protection(const struct kv_cache *cache, int *mode);

// Why the mode is KV_UNGATED, or null if it is not. The text is static.
const char *kv_why_ungated(const struct kv_cache *cache);

// The library's version, such as "0.1.0".
const char *kv_version(void);

// As kv_set for each key and value, in their order, but faster. Each takes effect at its own moment.
// If any key is empty or too long, nothing is changed. Any other failure ends the call at the key that
// met it. Unless `results` is NULL, it gets a code for each key: KV_SUCCESS for those that were stored,
// and the call's own result for the rest. After KV_NOT_DURABLE, the stored ones may not be on disk.
kv_return_t kv_mset(const struct kv_cache *cache,
                    const char *const *keys,
                    const size_t *key_lengths,
                    const void *const *values,
                    const size_t *value_lengths,
                    size_t count,
                    time_t expiration,
                    uint32_t flags,
                    kv_return_t *results);

// As kv_delete for each key, in the manner of kv_mset. A key that has no item is no failure, and has
// KV_NOTFOUND in `results`.
kv_return_t kv_mdelete(const struct kv_cache *cache,
                       const char *const *keys,
                       const size_t *key_lengths,
                       size_t count,
                       kv_return_t *results);

// As kv_touch for each key, in the manner of kv_mdelete.
kv_return_t kv_mtouch(const struct kv_cache *cache,
                      const char *const *keys,
                      const size_t *key_lengths,
                      size_t count,
                      time_t expiration,
                      kv_return_t *results);

// One statistic of the whole cache, such as "get_hits" or "curr_items". KV_NOTFOUND for other names.
kv_return_t kv_stat(const struct kv_cache *cache,
                    const char *name,
                    uint64_t *value);

// Calls `each` for every statistic. Later versions may add more.
kv_return_t kv_stats(const struct kv_cache *cache, kv_stat_fn each, void *context);

// Calls `each` for every key, in no particular order, with item->value null. A key that is there
// throughout comes exactly once, even if the heap is resized meanwhile. If the heap is deleted and
// made anew, the call ends with an error.
kv_return_t kv_keys(const struct kv_cache *cache, kv_item_fn each, void *context);

// Gets a copy of the item. Its value has a zero after its last byte, and you must free() it.
// KV_NOTFOUND if there is none. After any failure, *item is all zeros.
kv_return_t kv_get(const struct kv_cache *cache,
                   const char *key,
                   size_t key_length,
                   struct kv_item *item);

// Copies the value to your buffer, adds no zero, and allocates nothing. If the value does not fit,
// the result is KV_BUFFER_TOO_SMALL, and item->length says how much room it needs.
kv_return_t kv_get_into(const struct kv_cache *cache,
                        const char *key,
                        size_t key_length,
                        void *buffer,
                        size_t buffer_size,
                        struct kv_item *item);

// As kv_get, and gives the item a new expiration in the same step.
kv_return_t kv_get_and_touch(const struct kv_cache *cache,
                             const char *key,
                             size_t key_length,
                             time_t expiration,
                             struct kv_item *item);

// KV_SUCCESS if there is such an item, and KV_NOTFOUND if not.
kv_return_t kv_exist(const struct kv_cache *cache, const char *key, size_t key_length);

// Calls `found` for each of the keys that has an item, in their order, with your own pointer to
// the key. This is faster than a kv_get for each. Each item is read at its own moment.
kv_return_t kv_mget(const struct kv_cache *cache,
                    const char *const *keys,
                    const size_t *key_lengths,
                    size_t count,
                    kv_item_fn found,
                    void *context);

// Gets the key's value, with a zero after its last byte. You must free() it.
//
// On a miss, one caller across all processes calls `compute` and stores the result, while the others
// wait. If that caller fails (KV_COMPUTE_FAILED), dies or cannot store its value, the next one
// computes. If that one stores nothing either, the rest compute at the same time.
//
// `compute` may use the cache for other keys. Its value is returned even if it cannot be stored. It
// is not stored if the key was set, deleted or flushed meanwhile. The time that it takes is reported
// as by kv_report_rebuild.
kv_return_t kv_get_or_compute(const struct kv_cache *cache,
                              const char *key,
                              size_t key_length,
                              time_t expiration,
                              kv_compute_fn compute,
                              void *context,
                              char **value,
                              size_t *length);

// Says how long one missed value took to rebuild. Pools that share memory get it according to the
// time that it saves them.
kv_return_t kv_report_rebuild(const struct kv_cache *cache, uint64_t nanoseconds);

// Says what a hit would have been worth in place of one miss, where that is not a matter of time.
// One unit weighs as much as a second of rebuilding.
kv_return_t kv_report_utility(const struct kv_cache *cache, double worth);

// What a code means. The text is static.
const char *kv_strerror(kv_return_t code);

// The cause of this thread's last result other than KV_SUCCESS, and its remedy where there is one.
// The text lasts until the thread's next call.
const char *kv_last_error_message(void);

// Stores a value. If it is too large, the result is KV_E2BIG and the old value is gone too.
kv_return_t kv_set(const struct kv_cache *cache,
                   const char *key,
                   size_t key_length,
                   const void *value,
                   size_t value_length,
                   time_t expiration,
                   uint32_t flags);

// KV_NOTSTORED if there is an item already.
kv_return_t kv_add(const struct kv_cache *cache,
                   const char *key,
                   size_t key_length,
                   const void *value,
                   size_t value_length,
                   time_t expiration,
                   uint32_t flags);

// KV_NOTSTORED if there is no item.
kv_return_t kv_replace(const struct kv_cache *cache,
                       const char *key,
                       size_t key_length,
                       const void *value,
                       size_t value_length,
                       time_t expiration,
                       uint32_t flags);

// Adds bytes after the item's value, and keeps its flags and expiration. KV_NOTSTORED if there is none.
kv_return_t kv_append(const struct kv_cache *cache,
                      const char *key,
                      size_t key_length,
                      const void *value,
                      size_t value_length);

// As kv_append, but before the value.
kv_return_t kv_prepend(const struct kv_cache *cache,
                       const char *key,
                       size_t key_length,
                       const void *value,
                       size_t value_length);

// Stores a value if the item still has this token. Otherwise KV_DATA_EXISTS, or KV_NOTFOUND.
kv_return_t kv_cas(const struct kv_cache *cache,
                   const char *key,
                   size_t key_length,
                   const void *value,
                   size_t value_length,
                   time_t expiration,
                   uint32_t flags,
                   uint64_t cas);

// Adds to a value that is a decimal number, wrapping past 2^64 - 1, and sets *value to the result.
// KV_NOTFOUND if there is no item, and KV_CLIENT_ERROR if it is no number.
kv_return_t kv_increment(const struct kv_cache *cache,
                         const char *key,
                         size_t key_length,
                         uint64_t delta,
                         uint64_t *value);

// As kv_increment, but subtracts, and stops at 0.
kv_return_t kv_decrement(const struct kv_cache *cache,
                         const char *key,
                         size_t key_length,
                         uint64_t delta,
                         uint64_t *value);

// As kv_increment, but stores `initial` with this expiration if there is no item.
kv_return_t kv_increment_with_initial(const struct kv_cache *cache,
                                      const char *key,
                                      size_t key_length,
                                      uint64_t delta,
                                      uint64_t initial,
                                      time_t expiration,
                                      uint64_t *value);

// As kv_decrement, but stores `initial` with this expiration if there is no item.
kv_return_t kv_decrement_with_initial(const struct kv_cache *cache,
                                      const char *key,
                                      size_t key_length,
                                      uint64_t delta,
                                      uint64_t initial,
                                      time_t expiration,
                                      uint64_t *value);

// KV_NOTFOUND if there was no item.
kv_return_t kv_delete(const struct kv_cache *cache, const char *key, size_t key_length);

// Removes every item whose key starts with these bytes, and sets *deleted to their number, unless
// `deleted` is NULL. It is a success if there are none. It scans all keys, but delays nobody. It is
// not atomic: every key that is there throughout goes, while one that is stored meanwhile may stay.
// KV_BAD_KEY_PROVIDED if the prefix is empty or longer than a key. After any failure *deleted is 0,
// though some items may have gone; another call removes the rest.
kv_return_t kv_delete_prefix(const struct kv_cache *cache,
                             const char *prefix,
                             size_t prefix_length,
                             uint64_t *deleted);

// Gives the item a new expiration. KV_NOTFOUND if there is none.
kv_return_t kv_touch(const struct kv_cache *cache,
                     const char *key,
                     size_t key_length,
                     time_t expiration);

// Removes every item: now if `when` is 0, and otherwise at that expiration, with those stored until then.
kv_return_t kv_flush(const struct kv_cache *cache,
                     time_t when);

// Waits until all writes that ended before this call, by any client, are on the backup's disk.
// KV_NOT_SUPPORTED if there is no backup. KV_NOT_DURABLE if the disk fails, or takes longer than
// five seconds and lock_timeout_ms.
kv_return_t kv_sync(const struct kv_cache *cache);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* LIBKV_KV_H */
