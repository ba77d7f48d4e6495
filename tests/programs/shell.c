// A libmemcached user that does what each line of its input says, and answers with a line.

#define _GNU_SOURCE
#include <libmemcached/memcached.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static memcached_st *handle;

static memcached_return_t get_all(int count) {
  char names[count][16];
  const char *keys[count];
  size_t lengths[count];
  for (int i = 0; i < count; i++) keys[i] = names[i], lengths[i] = sprintf(names[i], "key%d", i);
  memcached_return_t code = memcached_mget(handle, keys, lengths, count);
  int right = 0;
  for (memcached_result_st *item; (item = memcached_fetch_result(handle, NULL, NULL)); memcached_result_free(item)) {
    right += !strncmp(memcached_result_key_value(item), memcached_result_value(item), memcached_result_length(item));
    if (memcached_behavior_get(handle, MEMCACHED_BEHAVIOR_NOREPLY)) memcached_set(handle, "seen", 4, "", 0, 0, 0);
  }
  printf("%d ", right);
  return code;
}

static memcached_return_t obey(const char *verb, const char *first, const char *second) {
  memcached_return_t code = MEMCACHED_SUCCESS;
  if (!strcmp(verb, "new")) memcached_free(handle), handle = memcached_create(NULL);
  else if (!strcmp(verb, "server")) code = !*second ? memcached_server_add_unix_socket(handle, first) : memcached_server_add(handle, first, atoi(second));
  else if (!strcmp(verb, "behavior")) code = memcached_behavior_set(handle, atoi(first), atoi(second));
  else if (!strcmp(verb, "set")) code = memcached_set(handle, first, strlen(first), second, strlen(second), 0, 0);
  else if (!strcmp(verb, "encrypt")) code = memcached_set_encoding_key(handle, first, strlen(first));
  else if (!strcmp(verb, "flush")) code = memcached_flush(handle, 0);
  else if (!strcmp(verb, "get-all")) code = get_all(atoi(first));
  else if (!strcmp(verb, "become")) code = setuid(atoi(first)) != 0;
  else if (!strcmp(verb, "enter")) code = setns(fileno(fopen(first, "r")), CLONE_NEWNET) != 0;
  else if (!strcmp(verb, "get")) {
    char *value = memcached_get(handle, first, strlen(first), NULL, NULL, &code);
    if (value) printf("%s ", value);
    free(value);
  } else if (!strcmp(verb, "set-all")) {
    char key[16];
    for (int i = 0; i < atoi(first) && !code; i++) {
      size_t length = sprintf(key, "key%d", i);
      code = memcached_set(handle, key, length, key, length, 0, 0);
    }
  } else if (!strcmp(verb, "child-frees")) {
    if (fork() == 0) code = memcached_set(handle, "child", 5, "1", 1, 0, 0), memcached_free(handle), _exit(code);
    int status;
    code = wait(&status) < 0 || status;
  } else abort();
  return code;
}

int main(void) {
  handle = memcached_create(NULL);
  for (char line[512]; fgets(line, sizeof line, stdin); fflush(stdout)) {
    char verb[512] = "", first[512] = "", second[512] = "";
    sscanf(line, "%s %s %s", verb, first, second);
    memcached_return_t code = obey(verb, first, second);
    if (code) printf("%s: %s\n", memcached_strerror(handle, code), memcached_last_error_message(handle));
    else puts("ok");
  }
  return 0;
}
