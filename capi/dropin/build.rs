use std::process::Command;

fn main() {
    let out = std::env::var("OUT_DIR").expect("cargo sets it");
    let link = |argument: &str| println!("cargo::rustc-cdylib-link-arg={argument}");
    link("-Wl,-soname,libmemcached.so.11,-z,nodelete,--no-as-needed");
    // See `kv_heap::c_library`.
    for name in ["memcpy", "memmove", "memset", "memcmp", "bcmp"] {
        link(&format!("-Wl,--wrap={name}"));
    }
    // Modules may call libhashkit without linking it, since the system's library brings it in. An
    // empty library with its soname makes ours do so too, and it need not be installed for building.
    let path = format!("{out}/libhashkit.so.2");
    let mut compile = Command::new("cc");
    compile.args(["-shared", "-xc", "/dev/null", "-Wl,-soname,libhashkit.so.2", "-o", &path]);
    assert!(compile.status().expect("cc runs").success());
    link(&path);
}
