// A host program with one awkward habit: `hosts HABIT [SETTING]...`. It attaches with the settings,
// makes every kind of call, and prints "ok" and its protection. After a failure it prints the message
// and ends with status 1.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <elf.h>
#include <kv.h>
#include <link.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

static kv_cache *cache;
static const char *const *settings;
static size_t setting_count;
static char value[300000], out[300000];

static void must(kv_return_t result) {
    if (result == KV_SUCCESS) return;
    // printf would need more stack than libkv does.
    const char *message = kv_last_error_message();
    _exit(write(STDERR_FILENO, message, strlen(message)) > 0 ? 1 : 2);
}

static void unless_evicted(kv_return_t result) {
    if (result != KV_NOTFOUND && result != KV_NOTSTORED) must(result);
}

static void attach(void) { must(kv_attach_with(&cache, settings, setting_count)); }

static void count_item(void *count, const char *key, size_t length, const kv_item *item) {
    (void)key, (void)length, (void)item;
    ++*(int *)count;
    pthread_testcancel();
}

static void count_stat(void *count, const char *name, uint64_t figure) {
    (void)name, (void)figure;
    count_item(count, NULL, 0, NULL);
}

static int compute(void *context, const char *key, size_t key_length, char **block, size_t *length) {
    (void)context, (void)key, (void)key_length;
    pthread_testcancel();
    *block = strdup("page"), *length = 4;
    return !*block;
}

// It writes 20 MB, so a small heap is cleaned meanwhile.
static void *every_call(void *unused) {
    kv_item item;
    uint64_t number;
    for (unsigned key = 0; key < 6000; key++) {
        const char *name = (const char *)&key;
        size_t length = key % 100 ? key % 1000 : 290000;
        must(kv_set(cache, name, sizeof key, value, length, key % 3 * 100, key));
        if (key % 10) continue;
        unless_evicted(kv_append(cache, name, sizeof key, "end", 3));
        unless_evicted(kv_touch(cache, name, sizeof key, 1000));
        unless_evicted(kv_get_into(cache, name, sizeof key, out, sizeof out, &item));
        if (item.value && (item.length != length + 3 || item.flags != key)) abort();
        if (key % 20) unless_evicted(kv_delete(cache, name, sizeof key));
    }
    must(kv_increment_with_initial(cache, "count", 5, 1, 0, 60, &number));
    must(kv_get_and_touch(cache, "count", 5, 60, &item));
    free(item.value);
    must(kv_get_or_compute(cache, "page", 4, 0, compute, NULL, &item.value, &item.length));
    free(item.value);
    int found = 0;
    must(kv_mget(cache, (const char *[]){"count", "page"}, (size_t[]){5, 4}, 2, count_item, &found));
    if (found != 2) abort();
    must(kv_keys(cache, count_item, &found));
    must(kv_stats(cache, count_stat, &found));
    must(kv_flush(cache, 0));
    return unused;
}

static void *attach_and_call(void *unused) {
    attach();
    return every_call(unused);
}

// Several times the heap's size, on so few keys that a store does not fill up.
static void *overwrite(void *unused) {
    for (int round = 0; round < 3000; round++)
        must(kv_set(cache, (char[]){round % 20}, 1, out, 9000, 0, 0));
    return unused;
}

static void *in_thread(void *(*work)(void *), size_t stack_bytes) {
    pthread_attr_t attributes;
    pthread_t thread;
    void *result;
    pthread_attr_init(&attributes);
    if (pthread_attr_setstacksize(&attributes, stack_bytes) ||
        pthread_create(&thread, &attributes, work, NULL) || pthread_join(thread, &result))
        abort();
    return result;
}

// The request is pending throughout, and must take effect only after the last call.
static int reached_end;
static void *cancelled(void *unused) {
    pthread_cancel(pthread_self());
    attach_and_call(unused);
    kv_detach(cache);
    attach();
    must(kv_set(cache, "key", 3, "value", 5, 0, 0));
    reached_end = 1;
    pthread_testcancel();
    return unused;
}

static void store_large(void *unused) {
    (void)unused;
    must(kv_set(cache, "key", 3, value, sizeof value, 0, 0));
}

static pthread_key_t farewell;
static void *call_and_end(void *unused) { return store_large(unused), unused; }
static void *call_while_ending(void *unused) { return pthread_setspecific(farewell, value), unused; }
static void *call_twice(void *unused) { return call_while_ending(call_and_end(unused)); }

static long mappings_and_descriptors(void) {
    long count = 0;
    FILE *maps = fopen("/proc/self/maps", "r");
    for (int letter; (letter = getc(maps)) != EOF;) count += letter == '\n';
    fclose(maps);
    char path[40];
    for (int number = 0; number < 1000; number++) {
        sprintf(path, "/proc/self/fd/%d", number);
        count += !access(path, F_OK);
    }
    return count;
}

static void threads_come_and_go(void) {
    pthread_key_create(&farewell, store_large);
    void *(*const kinds[])(void *) = {call_and_end, call_while_ending, call_twice};
    // The first leaves the C library a stack and an arena to reuse.
    in_thread((void *(*)(void *))(void *)malloc, 1 << 20);
    long before = mappings_and_descriptors();
    for (int round = 0; round < 30; round++) in_thread(kinds[round % 3], 1 << 20);
    long kept = mappings_and_descriptors() - before;
    if (kept > 0) fprintf(stderr, "%ld mappings or descriptors are kept", kept), exit(1);
}

// Takes all the memory that malloc will give.
static void exhaust_memory(void) {
    // Another thread stores it, so that this one's first call comes when memory has run out.
    kv_cache *second;
    pthread_t thread;
    pthread_create(&thread, NULL, call_and_end, NULL), pthread_join(thread, NULL);
    struct rlimit none = {0, RLIM_INFINITY};
    setrlimit(RLIMIT_AS, &none);
    for (size_t size = 1 << 20; size; size = size > 2048 ? size / 2 : size - 8)
        while (malloc(size)) continue;
    kv_item item;
    int found = 0;
    if (kv_attach(&second) != KV_MEMORY_ALLOCATION_FAILURE || !strstr(kv_last_error_message(), "RLIMIT_AS")) abort();
    if (kv_get(cache, "key", 3, &item) != KV_MEMORY_ALLOCATION_FAILURE) abort();
    must(kv_get_into(cache, "key", 3, out, sizeof out, &item));
    must(kv_stats(cache, count_stat, &found));
    must(kv_keys(cache, count_item, &found));
}

// Ends the process if the first protection key is open, and otherwise jumps to the address in r11.
__asm__("check_gate: push %rax; push %rcx; push %rdx; xor %ecx, %ecx; rdpkru; test $12, %al; jz 1f\n"
        "pop %rdx; pop %rcx; pop %rax; jmp *%r11\n"
        "1: mov %r11, caught(%rip); ud2");
extern char check_gate[];
void *caught;

static void name_the_caught(int signal) {
    Dl_info info;
    (void)signal;
    dladdr(caught, &info);
    fprintf(stderr, "%s (%p) was called with the gate open", info.dli_sname, caught);
    _exit(1);
}

// Puts `check_gate` before every function that libkv imports, as a preloaded library could.
static void wrap_imports(void) {
    struct link_map *map;
    dlinfo(dlopen("libkv.so.1", RTLD_NOW), RTLD_DI_LINKMAP, &map);
    ElfW(Xword) tags[DT_NUM] = {0};
    for (ElfW(Dyn) *entry = map->l_ld; entry->d_tag; entry++)
        if (entry->d_tag < DT_NUM) tags[entry->d_tag] = entry->d_un.d_val;
    char *stub = mmap(NULL, 1 << 16, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    int lists[2][2] = {{DT_RELA, DT_RELASZ}, {DT_JMPREL, DT_PLTRELSZ}}, wrapped = 0;
    for (int list = 0; list < 2; list++) {
        ElfW(Rela) *relocations = (void *)tags[lists[list][0]];
        for (size_t at = 0; at < tags[lists[list][1]] / sizeof *relocations; at++) {
            ElfW(Sym) *symbol = (ElfW(Sym) *)tags[DT_SYMTAB] + ELF64_R_SYM(relocations[at].r_info);
            void **place = (void **)(map->l_addr + relocations[at].r_offset), *check = check_gate;
            if (symbol->st_shndx || ELF64_ST_TYPE(symbol->st_info) != STT_FUNC || !*place) continue;
            // movabs r11, FUNCTION; jmp [rip]; CHECK
            memcpy(stub, "\x49\xbb........\xff\x25\0\0\0\0", 16);
            memcpy(stub + 2, place, 8), memcpy(stub + 16, &check, 8);
            mprotect((void *)((size_t)place & ~4095ul), 4096, PROT_READ | PROT_WRITE);
            *place = stub, stub += 24, wrapped++;
        }
    }
    if (wrapped < 20) abort();
    signal(SIGILL, name_the_caught);
}

int main(int argc, char **argv) {
    const char *habit = argv[1];
    settings = (const char *const *)argv + 2, setting_count = argc - 2;
    if (!strcmp(habit, "mlockall") && mlockall(MCL_FUTURE)) abort();
    if (!strcmp(habit, "wrappers")) wrap_imports();
    if (!strcmp(habit, "small-stack")) {
        in_thread(attach_and_call, 16 << 10);
    } else if (!strcmp(habit, "cancel")) {
        if (in_thread(cancelled, 1 << 20) != PTHREAD_CANCELED || !reached_end) abort();
    } else {
        attach();
    }
    if (strstr(habit, "-on-small-stack") || !strcmp(habit, "wrappers") || !strcmp(habit, "mlockall")) {
        if (write(STDOUT_FILENO, "attached\n", 9) != 9 || read(STDIN_FILENO, out, 1) < 0) abort();
    }
    if (!strcmp(habit, "threads")) threads_come_and_go();
    if (!strcmp(habit, "no-memory")) return exhaust_memory(), write(STDOUT_FILENO, "ok\n", 3) != 3;
    in_thread(strcmp(habit, "gather-on-small-stack") ? every_call : overwrite,
              strstr(habit, "small-stack") ? 16 << 10 : 256 << 10);
    int mode;
    must(kv_protection(cache, &mode));
    printf("ok %s\n", mode == KV_GATED ? "gated" : mode == KV_GUARDED ? "guarded" : kv_why_ungated(cache));
    kv_detach(cache);
    return 0;
}
