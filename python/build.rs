fn main() {
    // See `kv_heap::c_library`.
    for name in ["memcpy", "memmove", "memset", "memcmp", "bcmp"] {
        println!("cargo::rustc-cdylib-link-arg=-Wl,--wrap={name}");
    }
}
