CARGO ?= cargo
PRODUCTS := -p kv-bookkeeper -p kvctl -p kv-bench

.PHONY: all demo lint test

all:
	$(CARGO) build --release --locked $(PRODUCTS)

demo: all
	scripts/need memcached libmemcached-dev
	scripts/demo

lint:
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	RUSTFLAGS='--cfg loom' $(CARGO) clippy --locked -p kv-heap --all-targets \
		--target-dir target/loom -- -D warnings
	RUSTDOCFLAGS='-D warnings' $(CARGO) doc --locked --no-deps -p libkv-client

test:
	scripts/need $$(sed 's/#.*//' tests/packages)
	$(CARGO) test --locked --workspace
	RUSTFLAGS='--cfg loom' $(CARGO) test --locked -p kv-heap --test loom --target-dir target/loom
	grep -qw ospke /proc/cpuinfo || tests/vm/test gate
