// libkv-preload.so, which `kvctl run` adds to LD_PRELOAD. It deals with libmemcacheds that
// LD_LIBRARY_PATH cannot replace.
//
// pip's pylibmc has a renamed copy of its own. Just before Python opens that module, we make the
// drop-in global, so that the module's calls bind to it. Any other copy is reported.
//
// Every process under `kvctl run` loads this. So it is in C and needs only the C library: Rust's
// runtime would bring in the system's libgcc_s, ahead of one that the program ships. LD_AUDIT could
// do the same job, but programs with jemalloc or a sanitizer do not start under it.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <link.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

typedef void *open_fn(const char *path, int mode);

// It lies beside us. This is empty until our constructor has run, and if KV_DIRECT is off.
static char drop_in_path[PATH_MAX];
static bool is_required;
static pid_t first_pid;

// We have seen the drop-in, or have said why it is not used.
static atomic_bool is_settled;

static bool starts_with(const char *text, const char *start) {
  return strncmp(text, start, strlen(start)) == 0;
}

static open_fn *next_dlopen(void) {
  static open_fn *_Atomic next;
  if (!next) next = (open_fn *)dlsym(RTLD_NEXT, "dlopen");
  return next;
}

// A closed pipe or a full file must not end the program, and `syscall` is no cancellation point.
static void complain(const char *subject, const char *complaint) {
  struct iovec line[] = {{"libkv: ", 7}, {(char *)subject, strlen(subject)}, {(char *)complaint, strlen(complaint)}};
  sigset_t signals, old_mask, pending;
  sigemptyset(&signals);
  sigaddset(&signals, SIGPIPE);
  sigaddset(&signals, SIGXFSZ);
  sigprocmask(SIG_BLOCK, &signals, &old_mask);
  sigpending(&pending);
  if (syscall(SYS_writev, STDERR_FILENO, line, 3) < 0) {
    // A signal that was pending before is the program's own.
    if (sigismember(&pending, SIGPIPE)) sigdelset(&signals, SIGPIPE);
    if (sigismember(&pending, SIGXFSZ)) sigdelset(&signals, SIGXFSZ);
    syscall(SYS_rt_sigtimedwait, &signals, NULL, &(struct timespec){0}, _NSIG / 8);
  }
  sigprocmask(SIG_SETMASK, &old_mask, NULL);
}

static bool is_libmemcached(const char *path) {
  return starts_with(basename(path), "libmemcached.so") || starts_with(basename(path), "libmemcached-");
}

// Stops at the drop-in. A file that is out of reach, as after a chroot, may be the drop-in too.
static int stop_at_drop_in(struct dl_phdr_info *object, size_t size, void *has_other) {
  (void)size;
  if (!is_libmemcached(object->dlpi_name)) return 0;
  struct stat loaded, ours;
  if (stat(object->dlpi_name, &loaded) != 0 || stat(drop_in_path, &ours) != 0) return 1;
  if (loaded.st_dev == ours.st_dev && loaded.st_ino == ours.st_ino) return 1;
  *(bool *)has_other = true;
  return 0;
}

static int report_first(struct dl_phdr_info *object, size_t size, void *unused) {
  (void)size, (void)unused;
  if (!is_libmemcached(object->dlpi_name)) return 0;
  complain(object->dlpi_name,
           " is loaded in place of the drop-in libmemcached, so its calls are not direct; keep the drop-in's folder"
           " first in LD_LIBRARY_PATH, and link the program to the system's libmemcached.so.11 without an RPATH\n");
  return 1;
}

// Returns whether there was one to report.
static bool report_other_copy(void) {
  if (!*drop_in_path || is_settled) return false;
  bool has_other = false;
  if (dl_iterate_phdr(stop_at_drop_in, &has_other)) is_settled = true;
  if (!has_other || atomic_exchange(&is_settled, true)) return false;
  return dl_iterate_phdr(report_first, NULL);
}

// The drop-in becomes global only if it can work. Otherwise pylibmc is better off with its own copy.
static bool make_drop_in_global(void) {
  void *drop_in = next_dlopen()(drop_in_path, RTLD_NOW | RTLD_LOCAL);
  if (!drop_in) {
    complain(dlerror(), "\n");
    return false;
  }
  bool (*can_be_direct)(void) = (bool (*)(void))dlsym(drop_in, "libkv_dropin");
  return can_be_direct && can_be_direct() && next_dlopen()(drop_in_path, RTLD_NOW | RTLD_GLOBAL);
}

static void *refuse_to_open(const char *path, int mode) {
  (void)path, (void)mode;
  return NULL;
}

// Returns the function that is to open `path`.
__attribute__((used)) static open_fn *before_dlopen(const char *path, int mode) {
  int old_errno = errno;
  open_fn *opener = next_dlopen();
  // A module that binds deeply would pass the drop-in by.
  bool is_pylibmc = path && starts_with(basename(path), "_pylibmc.") && !(mode & RTLD_DEEPBIND);
  if (!is_pylibmc || !*drop_in_path) {
    report_other_copy();
  } else if (!make_drop_in_global()) {
    is_settled = true;
    complain("pylibmc cannot be direct, because the drop-in needs the system's libmemcached.so.11 and libhashkit.so.2",
             is_required ? "; KV_DIRECT rules out the socket, so it is not loaded\n" : "; it uses the socket\n");
    if (is_required) opener = refuse_to_open;
  }
  errno = old_errno;
  return opener;
}

// The real dlopen searches the RUNPATH of whoever its return address names, so we must jump to it.
__attribute__((naked)) void *dlopen(__attribute__((unused)) const char *path, __attribute__((unused)) int mode) {
  __asm__("push %rdi; .cfi_adjust_cfa_offset 8\n"
          "push %rsi; .cfi_adjust_cfa_offset 8\n"
          "sub $8, %rsp; .cfi_adjust_cfa_offset 8\n"
          "call before_dlopen\n"
          "add $8, %rsp; .cfi_adjust_cfa_offset -8\n"
          "pop %rsi; .cfi_adjust_cfa_offset -8\n"
          "pop %rdi; .cfi_adjust_cfa_offset -8\n"
          "jmp *%rax");
}

__attribute__((constructor)) static void at_start(void) {
  const char *mode = getenv("KV_DIRECT") ?: "", name[] = "libmemcached.so.11";
  Dl_info self;
  if (strcmp(mode, "off") == 0 || !dladdr(drop_in_path, &self)) return;
  size_t folder_length = basename(self.dli_fname) - self.dli_fname;
  if (folder_length + sizeof name > sizeof drop_in_path) return;
  memcpy(mempcpy(drop_in_path, self.dli_fname, folder_length), name, sizeof name);
  is_required = strcmp(mode, "require") == 0 || strcmp(mode, "strict") == 0;
  first_pid = getpid();
  // The program has done nothing yet. This is the loader's status for a library that is missing.
  if (report_other_copy() && is_required) _exit(127);
}

// This sees what the last dlopen brought. A forked child may have inherited the loader's lock held.
__attribute__((destructor)) static void at_end(void) {
  if (getpid() == first_pid) report_other_copy();
}

// AddressSanitizer refuses to start behind a preloaded library, lest that hide functions from it.
// `kvctl run` says the same in ASAN_OPTIONS, for programs that define this function themselves.
const char *__asan_default_options(void) {
  return "verify_asan_link_order=0";
}
