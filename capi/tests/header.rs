//! `make header` runs this with `KV_WRITE_HEADER` set.

#[test]
fn the_header_is_current() {
    let root = env!("CARGO_MANIFEST_DIR");
    let config = cbindgen::Config::from_file(format!("{root}/cbindgen.toml")).unwrap();
    let builder =
        cbindgen::Builder::new().with_config(config).with_src(format!("{root}/src/lib.rs"));
    let (mut generated, path) = (Vec::new(), format!("{root}/../include/kv.h"));
    builder.generate().unwrap().write(&mut generated);
    if std::env::var_os("KV_WRITE_HEADER").is_some() {
        std::fs::write(&path, &generated).unwrap();
    }
    assert!(std::fs::read(path).unwrap() == generated, "run make header");
}
