// A libmemcached user with an awkward habit. It prints "ok" if it has survived.
//
//   drop_in_hosts HABIT HOST PORT      A port of 0 makes the host a socket's path.

#define _GNU_SOURCE
#include <assert.h>
#include <libmemcached/memcached.h>
#include <malloc.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#define SPAN(text) text, strlen(text)

enum call { GET, SET, TOUCH, COUNT, DELETE, FETCH, EXECUTE, MGET_TWICE, GET_AFTER_MGET, FLUSH, CALLS };

static const char *host;
static int port;
static sem_t is_inside;

static memcached_st *new_handle(void) {
  memcached_st *handle = memcached_create(NULL);
  assert(!(port ? memcached_server_add(handle, host, port) : memcached_server_add_unix_socket(handle, host)));
  return handle;
}

static memcached_return_t ignore_item(const memcached_st *handle, memcached_result_st *item, void *context) {
  (void)handle, (void)item, (void)context;
  return MEMCACHED_SUCCESS;
}

static memcached_execute_fn visit = ignore_item;

// Multi-gets ask for both keys, and other calls for the first.
static void make_call(memcached_st *handle, enum call call, const char *key, const char *second) {
  const char *keys[] = {key, second};
  size_t lengths[] = {strlen(key), strlen(second)};
  uint64_t number;
  if (call == GET) free(memcached_get(handle, SPAN(key), NULL, NULL, NULL));
  if (call == SET) memcached_set(handle, SPAN(key), SPAN("1"), 0, 0);
  if (call == TOUCH) memcached_touch(handle, SPAN(key), 60);
  if (call == COUNT) memcached_increment(handle, SPAN(key), 1, &number);
  if (call == DELETE) memcached_delete(handle, SPAN(key), 0);
  if (call == FLUSH) memcached_flush(handle, 0);
  if (call >= FETCH && call <= GET_AFTER_MGET) memcached_mget(handle, keys, lengths, 2);
  if (call == EXECUTE) memcached_fetch_execute(handle, &visit, NULL, 1);
  if (call == MGET_TWICE) memcached_mget(handle, keys, lengths, 2);
  if (call == GET_AFTER_MGET) free(memcached_get(handle, SPAN(second), NULL, NULL, NULL));
  for (memcached_result_st *item; call == FETCH && (item = memcached_fetch_result(handle, NULL, NULL));) memcached_result_free(item);
}

static void *every_call(void *unused) {
  memcached_st *handle = new_handle();
  for (enum call call = 0; call < CALLS; call++) make_call(handle, call, "first", "second");
  memcached_free(handle);
  return unused;
}

static void check_cache(void) {
  memcached_st *handle = new_handle();
  assert(!memcached_set(handle, SPAN("key"), SPAN("value"), 0, 0));
  char *value = memcached_get(handle, SPAN("key"), NULL, NULL, NULL);
  assert(value && !strcmp(value, "value"));
  free(value);
  memcached_free(handle);
}

static void run_thread(void *(*work)(void *), size_t stack_bytes) {
  pthread_attr_t attributes;
  pthread_t thread;
  assert(!pthread_attr_init(&attributes) && !pthread_attr_setstacksize(&attributes, stack_bytes));
  assert(!pthread_create(&thread, &attributes, work, NULL) && !pthread_join(thread, NULL));
}

struct job {
  memcached_st *handle;
  enum call call;
  const char *key, *second;
};

// The loop has no cancellation point of its own.
static void *repeat(void *argument) {
  for (struct job *job = argument;;) make_call(job->handle, job->call, job->key, job->second);
  return NULL;
}

// If `inside`, something posts `is_inside` once the call is under way.
static void cancel(struct job job, bool inside) {
  pthread_t thread;
  void *result;
  while (sem_trywait(&is_inside) == 0) continue;
  assert(!pthread_create(&thread, NULL, repeat, &job));
  if (inside) sem_wait(&is_inside);
  usleep(inside ? 10000 : random() % 2000);
  assert(!pthread_cancel(thread) && !pthread_join(thread, &result) && result == PTHREAD_CANCELED);
}

static void cancel_direct_calls(void) {
  for (int round = 0; round < 10 * CALLS; round++) {
    memcached_st *handle = new_handle();
    cancel((struct job){handle, round % CALLS, "first", "second"}, false);
    memcached_free(handle);
  }
}

// It says at once that it is no bookkeeper, and never answers anything else.
static void *serve_silently(void *listener) {
  for (char request[5];;) {
    int client = accept(*(int *)listener, NULL, NULL);
    if (read(client, request, 5) > 0 && memcmp(request, "stats", 5)) sem_post(&is_inside);
    else close(client);
  }
  return NULL;
}

static memcached_return_t wait_on_miss(const memcached_st *handle, const char *key, size_t length, memcached_result_st *item) {
  (void)handle, (void)key, (void)length, (void)item;
  sem_post(&is_inside);
  return pause();
}

static const char *key_for_server(memcached_st *handle, uint32_t position) {
  const char *key = "abcdefghijklmnopqrstuvwxyz";
  while (memcached_generate_hash(handle, SPAN(key)) != position) key++;
  return key;
}

static void cancel_remote_calls(void) {
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  snprintf(address.sun_path, sizeof address.sun_path, "%s.silent", host);
  static int listener;
  listener = socket(AF_UNIX, SOCK_STREAM, 0);
  assert(!bind(listener, (struct sockaddr *)&address, sizeof address) && !listen(listener, 9));
  assert(!pthread_create(&(pthread_t){0}, NULL, serve_silently, &listener));
  for (enum call call = 0; call < CALLS; call++) {
    memcached_st *handle = new_handle();
    memcached_server_add_unix_socket(handle, address.sun_path);
    memcached_behavior_set(handle, MEMCACHED_BEHAVIOR_POLL_TIMEOUT, 3600 * 1000);
    memcached_callback_set(handle, MEMCACHED_CALLBACK_GET_FAILURE, (void *)wait_on_miss);
    cancel((struct job){handle, call, key_for_server(handle, 1), key_for_server(handle, 0)}, true);
    assert(memcached_server_count(handle) == 2);
    assert(memcached_callback_get(handle, MEMCACHED_CALLBACK_GET_FAILURE, NULL) == (void *)wait_on_miss);
    memcached_behavior_set(handle, MEMCACHED_BEHAVIOR_POLL_TIMEOUT, 1);
    memcached_free(handle);
  }
}

static memcached_return_t wait_on_item(const memcached_st *handle, memcached_result_st *item, void *context) {
  return wait_on_miss(handle, context, 0, item);
}

static void *cancelling_malloc(const memcached_st *handle, size_t size, void *context) {
  (void)handle, (void)context;
  pthread_cancel(pthread_self());
  sem_post(&is_inside);
  pthread_testcancel();
  return malloc(size);
}

static void cancel_callbacks(void) {
  check_cache();
  memcached_st *handle = new_handle();
  memcached_callback_set(handle, MEMCACHED_CALLBACK_GET_FAILURE, (void *)wait_on_miss);
  cancel((struct job){handle, GET, "absent", ""}, true);
  visit = wait_on_item;
  cancel((struct job){handle, EXECUTE, "key", "key"}, true);
  memcached_malloc_fn old_malloc;
  memcached_free_fn old_free;
  memcached_realloc_fn old_realloc;
  memcached_calloc_fn old_calloc;
  memcached_get_memory_allocators(handle, &old_malloc, &old_free, &old_realloc, &old_calloc);
  memcached_set_memory_allocators(handle, cancelling_malloc, old_free, old_realloc, old_calloc, NULL);
  cancel((struct job){handle, GET, "key", ""}, true);
  memcached_free(handle);
}

static pthread_key_t exit_key;

static void call_at_exit(void *unused) {
  every_call(unused);
}

static void *call_only_at_exit(void *unused) {
  pthread_setspecific(exit_key, &exit_key);
  return unused;
}

static void end_many_threads(void) {
  assert(!pthread_key_create(&exit_key, call_at_exit));
  size_t before = 0;
  for (int round = 0; round < 500; round++) {
    if (round == 100) before = mallinfo2().uordblks;
    run_thread(round % 2 ? every_call : call_only_at_exit, 1 << 20);
  }
  assert(mallinfo2().uordblks < before + 4096);
}

static void break_standard_error(bool is_pipe) {
  int ends[2];
  if (is_pipe) assert(!pipe(ends) && !close(ends[0]) && dup2(ends[1], STDERR_FILENO) >= 0);
  struct rlimit old;
  assert(!getrlimit(RLIMIT_FSIZE, &old) && !setrlimit(RLIMIT_FSIZE, &(struct rlimit){0, old.rlim_max}));
  signal(SIGPIPE, SIG_DFL);
  check_cache();
  assert(!setrlimit(RLIMIT_FSIZE, &old));
}

// Its items fit in the heap many times over, and in our address space they do not.
static void fetch_too_much(void) {
  static char value[500000];
  const char *keys[4000];
  size_t lengths[4000];
  for (int i = 0; i < 4000; i++) keys[i] = "large", lengths[i] = 5;
  memcached_st *handle = new_handle();
  assert(!memcached_set(handle, SPAN("large"), value, sizeof value, 0, 0));
  assert(!setrlimit(RLIMIT_AS, &(struct rlimit){256 << 20, 256 << 20}));
  assert(memcached_mget(handle, keys, lengths, 4000) == MEMCACHED_MEMORY_ALLOCATION_FAILURE);
  memcached_free(handle);
}

int main(int argc, char **argv) {
  assert(argc == 4 && !sem_init(&is_inside, 0, 0));
  const char *habit = argv[1];
  host = argv[2], port = atoi(argv[3]);
  if (!strcmp(habit, "none")) run_thread(every_call, 1 << 20);
  else if (!strcmp(habit, "small-stack")) run_thread(every_call, 16 << 10);
  else if (!strcmp(habit, "cancel-direct")) cancel_direct_calls();
  else if (!strcmp(habit, "cancel-remote")) cancel_remote_calls();
  else if (!strcmp(habit, "cancel-callbacks")) cancel_callbacks();
  else if (!strcmp(habit, "many-threads")) end_many_threads();
  else if (!strcmp(habit, "closed-pipe")) break_standard_error(true);
  else if (!strcmp(habit, "full-file")) break_standard_error(false);
  else if (!strcmp(habit, "fetch-too-much")) fetch_too_much();
  else abort();
  if (!getenv("NO_CACHE")) check_cache();
  puts("ok");
  return 0;
}
