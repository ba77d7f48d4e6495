CARGO ?= cargo
PRODUCTS := -p kv-bookkeeper -p kvctl -p kv-bench -p libkv -p kv-dropin
OUT := target/release
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
pkgconfig = sed 's|@LIBDIR@|$(1)|; s|@INCLUDEDIR@|$(2)|; s|@VERSION@|$(VERSION)|' capi/libkv.pc.in

FUZZ := crates/kv-protocol/fuzz
FUZZ_SECONDS ?= 300

.PHONY: all demo fuzz header lint test

all:
	$(CARGO) build --release --locked $(PRODUCTS)
	mkdir -p $(OUT)/compat
	ln -f $(OUT)/libkv_dropin.so $(OUT)/compat/libmemcached.so.11
	ln -sf libkv.so $(OUT)/libkv.so.1
	$(call pkgconfig,$(CURDIR)/$(OUT),$(CURDIR)/include) >$(OUT)/libkv.pc

header:
	KV_WRITE_HEADER=1 $(CARGO) test --locked -p libkv --test header

demo: all
	scripts/need memcached libmemcached-dev
	scripts/demo

lint:
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	RUSTFLAGS='--cfg loom' $(CARGO) clippy --locked -p kv-heap --all-targets \
		--target-dir target/loom -- -D warnings
	$(CARGO) fmt --manifest-path $(FUZZ)/Cargo.toml --check
	$(CARGO) clippy --locked --manifest-path $(FUZZ)/Cargo.toml --target-dir target -- -D warnings
	RUSTDOCFLAGS='-D warnings' $(CARGO) doc --locked --no-deps -p libkv-client

test:
	scripts/need $$(sed 's/#.*//' tests/packages)
	$(CARGO) test --locked --workspace
	RUSTFLAGS='--cfg loom' $(CARGO) test --locked -p kv-heap --test loom --target-dir target/loom
	grep -qw ospke /proc/cpuinfo || tests/vm/test gate

# Needs cargo-fuzz.
fuzz:
	$(CARGO) fuzz run --fuzz-dir $(FUZZ) --sanitizer none --debug-assertions text -- \
		-dict=$(FUZZ)/text.dict -max_total_time=$(FUZZ_SECONDS) -timeout=10
	$(CARGO) fuzz run --fuzz-dir $(FUZZ) --sanitizer none --debug-assertions binary -- \
		-max_total_time=$(FUZZ_SECONDS) -timeout=10
