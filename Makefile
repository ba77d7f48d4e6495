PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
LIBDIR ?= $(PREFIX)/lib
SYSCONFDIR ?= $(if $(filter /usr /usr/local,$(PREFIX)),/etc,$(PREFIX)/etc)
CARGO ?= cargo
FUZZ_SECONDS ?= 300

OUT := target/release
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
PROGRAMS := kv-bookkeeper kvctl kv-bench
PRELOAD := $(OUT)/compat/libkv-preload.so
FUZZ := crates/kv-protocol/fuzz
LOOM := RUSTFLAGS='--cfg loom' $(CARGO) test --locked -p kv-heap --test loom --target-dir target/loom
UNITS := $(DESTDIR)$(PREFIX)/lib/systemd/system
fill_in = sed 's|@LIBDIR@|$(1)|; s|@INCLUDEDIR@|$(2)|; s|@VERSION@|$(VERSION)|; \
	s|@BINDIR@|$(BINDIR)|; s|@SYSCONFDIR@|$(SYSCONFDIR)|'

.PHONY: all bench build-ahead deb demo fuzz header install licences lint quick test test-compat \
	test-installed test-python

all: $(PRELOAD)
	$(CARGO) build --release --locked $(addprefix -p ,$(PROGRAMS) libkv kv-dropin)
	@ln -f $(OUT)/libkv_dropin.so $(OUT)/compat/libmemcached.so.11
	@ln -sf libkv.so $(OUT)/libkv.so.1
	scripts/seal-archive $(OUT)/libkv.a $(OUT)/libkv.a
	@$(call fill_in,$(CURDIR)/$(OUT),$(CURDIR)/include) capi/libkv.pc.in >$(OUT)/libkv.pc

# It is renamed into place, since running programs may have the old one mapped.
$(PRELOAD): capi/dropin/preload.c
	@mkdir -p $(@D)
	$(CC) -O2 -Wall -Wextra $(CPPFLAGS) $(CFLAGS) -fno-lto -shared -fPIC $< $(LDFLAGS) -ldl -o $@.$$$$ && mv $@.$$$$ $@

# Under sudo there is often no cargo, and then what `make` has built is installed.
install: $(PRELOAD) $(if $(shell command -v $(CARGO)),all)
	install -D -t "$(DESTDIR)$(BINDIR)" $(addprefix $(OUT)/,$(PROGRAMS))
	install -D $(OUT)/libkv.so "$(DESTDIR)$(LIBDIR)/libkv.so.1"
	ln -sf libkv.so.1 "$(DESTDIR)$(LIBDIR)/libkv.so"
	scripts/seal-archive $(OUT)/libkv.a "$(DESTDIR)$(LIBDIR)/libkv.a"
	install -D $(OUT)/libkv_dropin.so "$(DESTDIR)$(PREFIX)/lib/libkv/compat/libmemcached.so.11"
	install $(PRELOAD) "$(DESTDIR)$(PREFIX)/lib/libkv/compat"
	install -D -m644 -t "$(DESTDIR)$(PREFIX)/include" include/kv.h
	$(call fill_in,$(LIBDIR),$(PREFIX)/include) capi/libkv.pc.in | \
		install -D -m644 /dev/stdin "$(DESTDIR)$(LIBDIR)/pkgconfig/libkv.pc"
	for file in libkv-config.cmake libkv-config-version.cmake; do \
		$(call fill_in,,$(shell realpath -ms --relative-to="$(LIBDIR)" "$(PREFIX)/include")) capi/cmake/$$file.in | \
			install -D -m644 /dev/stdin "$(DESTDIR)$(LIBDIR)/cmake/libkv/$$file" || exit; \
	done
	install -D -m644 -t "$(UNITS)" bookkeeper/systemd/*.socket bookkeeper/systemd/*.mount
	$(fill_in) bookkeeper/systemd/kv-bookkeeper.service.in | \
		install -m644 /dev/stdin "$(UNITS)/kv-bookkeeper.service"
	install -D -m644 bookkeeper/systemd/libkv.sysusers "$(DESTDIR)$(PREFIX)/lib/sysusers.d/libkv.conf"
	test -e "$(DESTDIR)$(SYSCONFDIR)/libkv/libkv.toml" || \
		install -D -m644 -t "$(DESTDIR)$(SYSCONFDIR)/libkv" bookkeeper/libkv.toml
	install -D -m644 -t "$(DESTDIR)$(PREFIX)/share/doc/libkv" README.md CHANGELOG.md CONTRIBUTING.md SECURITY.md \
		LICENSE-*
	install -D -m644 -t "$(DESTDIR)$(PREFIX)/share/doc/libkv/docs" docs/*.*
	install -D -m644 -t "$(DESTDIR)$(PREFIX)/share/doc/libkv/docs/plots" docs/plots/*
	umask 022 && $(foreach program,$(PROGRAMS),$(OUT)/$(program) --write-manual "$(DESTDIR)$(PREFIX)/share" &&) true

deb:
	rm -rf target/deb/tree
	$(MAKE) install DESTDIR=target/deb/tree PREFIX=/usr
	packaging/deb/build target/deb/tree $(VERSION) target/deb/libkv_$(VERSION)_amd64.deb

demo: all
	scripts/need memcached libmemcached-dev
	scripts/demo

bench: all
	bench/all target/bench

header:
	KV_WRITE_HEADER=1 $(CARGO) test --locked -p libkv --test header

lint:
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	$(CARGO) clippy --locked --workspace --test compat -- -D warnings
	RUSTFLAGS='--cfg loom' $(CARGO) clippy --locked -p kv-heap --all-targets \
		--target-dir target/loom -- -D warnings
	$(CARGO) fmt --manifest-path $(FUZZ)/Cargo.toml --check
	$(CARGO) clippy --locked --manifest-path $(FUZZ)/Cargo.toml --target-dir target -- -D warnings
	RUSTDOCFLAGS='-D warnings' $(CARGO) doc --locked --no-deps -p libkv-client -p libkv-soft
	python/lint

# Needs cargo-deny.
licences:
	$(CARGO) deny --locked check licenses

# The store alone, without its simulated power cuts and its long run on damaged heaps.
quick:
	$(CARGO) test --locked -p kv-store -- --skip outages:: --skip damage::calls_survive

test:
	scripts/need $$(sed 's/#.*//' tests/packages)
	tests/fetch-program seaweedfs $$(cat tests/seaweedfs-version) || test $$? = 3
	nice -n 19 $(MAKE) build-ahead >/dev/null 2>&1 & \
		$(CARGO) test --locked --workspace; status=$$?; wait; exit $$status
	$(MAKE) test-python
	$(LOOM)
	tests/vm/test machine $$(grep -qw ospke /proc/cpuinfo || echo gate)
	$(MAKE) test-compat

# Many tests mostly wait, so what later steps need is built meanwhile. Those steps report any failure.
build-ahead:
	-$(LOOM) --no-run
	-tests/released/build
	-tests/released/rust-api
	-python/django-source

test-python:
	CARGO=$(CARGO) python/test

# What was released keeps working: its files, programs, flags and API, and its clients beside new ones.
test-compat:
	$(CARGO) test --locked --workspace --test compat
	tests/released/rust-api
	tests/vm/test --with-released clock $$(grep -qw ospke /proc/cpuinfo || echo compat::storm::no_acknowledged)

# Too slow for every change: lintian, CMake, the pod, a real systemd, Cargo with a git URL, and pip.
test-installed: deb
	tests/lint-deb
	tests/cmake-package
	tests/pod/run
	tests/vm/systemd
	tests/from-git
	python/test-installed

# Needs cargo-fuzz.
fuzz:
	$(CARGO) fuzz run --fuzz-dir $(FUZZ) --sanitizer none --debug-assertions text -- \
		-dict=$(FUZZ)/text.dict -max_total_time=$(FUZZ_SECONDS) -timeout=10
	$(CARGO) fuzz run --fuzz-dir $(FUZZ) --sanitizer none --debug-assertions binary -- \
		-max_total_time=$(FUZZ_SECONDS) -timeout=10
	$(CARGO) fuzz run --fuzz-dir $(FUZZ) --sanitizer none --debug-assertions login -- \
		-dict=$(FUZZ)/login.dict -max_len=12000 -max_total_time=$(FUZZ_SECONDS) -timeout=10
	$(CARGO) fuzz run --fuzz-dir $(FUZZ) --sanitizer none --debug-assertions mailbox -- \
		-max_total_time=$(FUZZ_SECONDS) -timeout=10
