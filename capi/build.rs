fn main() {
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libkv.so.1");
    // Unloading would lose the process's protection key, of which there are only fifteen.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    // See `kv_heap::c_library`.
    for name in ["memcpy", "memmove", "memset", "memcmp", "bcmp"] {
        println!("cargo::rustc-cdylib-link-arg=-Wl,--wrap={name}");
    }
}
