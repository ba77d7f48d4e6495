use std::process::Command;

fn main() {
    let out = std::env::var("OUT_DIR").expect("cargo sets it");
    let link = |argument: &str| println!("cargo::rustc-cdylib-link-arg={argument}");
    link("-Wl,-soname,libmemcached.so.11,-z,nodelete,--no-as-needed");
    // Programs use symbols of the system library's dependencies without linking them. Empty
    // libraries with the same sonames bring those in, and need not be installed for building.
    for soname in ["libsasl2.so.2", "libhashkit.so.2"] {
        let path = format!("{out}/{soname}");
        let mut compile = Command::new("cc");
        compile.args([
            "-shared",
            "-xc",
            "/dev/null",
            &format!("-Wl,-soname,{soname}"),
            "-o",
            &path,
        ]);
        assert!(compile.status().expect("cc runs").success());
        link(&path);
    }
}
