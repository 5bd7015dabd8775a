PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
# mount(8) looks for its helpers only here.
HELPERDIR ?= /sbin
HELPERS := $(foreach type,xcodefs fuse.xcodefs fuseblk.xcodefs,mount.$(type) umount.$(type))
RELEASE := target/release/xcodefs
BINARY ?= $(RELEASE)
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
DEB ?= target/xcodefs_$(VERSION)_$(shell dpkg --print-architecture).deb
SHARE := $(DESTDIR)$(PREFIX)/share
SYSTEMD := $(DESTDIR)$(PREFIX)/lib/systemd
SEEDS ?= 0..3000
CODEC_SEEDS ?= 1000000..1001000
CUTS ?= 100
CHECKER_ROUNDS ?= 120
SEED ?= 0
FUZZ_SECONDS ?= 60
TYPED := asynchronous disks mapping model operations outages reader snapshotter unsealing workload

export PATH := $(CURDIR)/target/tools/bin:$(PATH):/usr/sbin:/sbin
export PYTHONDONTWRITEBYTECODE := 1
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo) env "PATH=$(PATH)" PYTHONDONTWRITEBYTECODE=1

.PHONY: build demo test test-install test-boot soak fuzz lint bench install uninstall deb

build: $(RELEASE)

# It depends on the files, so that `sudo make install` needs no cargo after `make`.
$(RELEASE): Cargo.toml Cargo.lock $(shell find src -name '*.rs')
	scripts/need.sh build
	cargo build --release --locked
	touch $@

demo: $(BINARY)
	scripts/need.sh run
	scripts/demo.sh $(BINARY)

# The binary under test is the one with assertions and overflow checks. The mounts mostly wait, so the tests
# that need none are built and run beside them. Naming one test gives the binary the features that all of them use.
test:
	scripts/need.sh build test
	cargo build --locked --bin xcodefs --example spindle --test codes
	cargo test --locked > target/unit.log 2>&1 & unit=$$!; \
	$(AS_ROOT) XCODEFS=$(CURDIR)/target/debug/xcodefs pytest -n 3; mounted=$$?; \
	wait $$unit; unit=$$?; cat target/unit.log; [ $$unit = 0 ] && [ $$mounted = 0 ]

test-install:
	scripts/need.sh build run
	scripts/test-install.sh

test-boot: deb
	scripts/need.sh boot
	$(AS_ROOT) scripts/test-boot.sh $(BINARY) $(DEB)

soak: $(RELEASE)
	scripts/need.sh test
	$(AS_ROOT) ROUNDS=40 SCALE=16 pytest -rP -k 'concurrent or test_space or test_full'
	cargo build --locked --example spindle
	$(AS_ROOT) CUTS=$(CUTS) CHECKER_ROUNDS=$(CHECKER_ROUNDS) SEED=$(SEED) SPINDLE=target/debug/examples/spindle \
		pytest -rP integration/test_power.py integration/test_checker.py
	failed=; for seeds in $(SEEDS) $(CODEC_SEEDS); do \
		SEEDS=$$seeds cargo test --locked --test simulator random_faults -- --nocapture || failed=1; \
	done; [ -z "$$failed" ]

fuzz:
	scripts/need.sh build fuzz
	for target in $$(cargo fuzz list); do \
		cargo fuzz run --sanitizer none $$target -- -max_total_time=$(FUZZ_SECONDS) || exit; \
	done

lint:
	scripts/need.sh build lint
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	cargo check --locked
	shellcheck .ci/run scripts/*.sh scripts/boot/*.sh packaging/xcodefs-generator
	ruff check --no-cache
	ruff format --no-cache --check
	mypy benches $(TYPED:%=integration/%.py)

bench: $(RELEASE)
	scripts/need.sh bench
	cargo build --release --locked --example spindle
	cargo bench --locked --bench kernels
	$(AS_ROOT) python3 benches/compare.py $(RELEASE)
	$(AS_ROOT) python3 benches/spinning.py $(RELEASE)
	$(AS_ROOT) python3 benches/triple.py $(RELEASE)
	$(AS_ROOT) python3 benches/compressed.py $(RELEASE)
	$(AS_ROOT) python3 benches/encrypted.py $(RELEASE)
	$(AS_ROOT) python3 benches/waiting.py $(RELEASE)
	$(AS_ROOT) python3 benches/calls.py $(RELEASE)
	$(AS_ROOT) python3 benches/scale.py $(RELEASE)
	$(AS_ROOT) python3 benches/shapes.py $(RELEASE)
	$(AS_ROOT) python3 benches/busy.py $(RELEASE)
	$(AS_ROOT) python3 benches/snapshots.py $(RELEASE)

install: $(BINARY)
	install -D $(BINARY) "$(DESTDIR)$(BINDIR)/xcodefs"
	install -d "$(DESTDIR)$(HELPERDIR)" "$(SHARE)/man/man8" "$(SYSTEMD)/system"
	for helper in $(HELPERS); do ln -sf "$(BINDIR)/xcodefs" "$(DESTDIR)$(HELPERDIR)/$$helper" || exit; done
	sed 's|@BINDIR@|$(BINDIR)|g' packaging/xcodefs@.service > "$(SYSTEMD)/system/xcodefs@.service"
	install -D -t "$(SYSTEMD)/system-generators" packaging/xcodefs-generator
	install -D -m 644 -t "$(SHARE)/doc/xcodefs" README.md CONTRIBUTING.md LICENSE-*
	install -D -m 644 -t "$(SHARE)/doc/xcodefs/docs" docs/*
	set -e; made=$$(mktemp -d); trap 'rm -r "$$made"' EXIT; \
	$(BINARY) manual "$$made"; \
	gzip -9n "$$made"/*.8; \
	install -m 644 -t "$(SHARE)/man/man8" "$$made"/*.8.gz; \
	install -D -m 644 "$$made/xcodefs.bash" "$(SHARE)/bash-completion/completions/xcodefs"; \
	install -D -m 644 -t "$(SHARE)/zsh/$(if $(filter /usr,$(PREFIX)),vendor-completions,site-functions)" "$$made/_xcodefs"; \
	install -D -m 644 -t "$(SHARE)/fish/vendor_completions.d" "$$made/xcodefs.fish"

uninstall:
	rm -f "$(DESTDIR)$(BINDIR)/xcodefs" $(HELPERS:%="$(DESTDIR)$(HELPERDIR)"/%) \
		"$(SYSTEMD)/system/xcodefs@.service" "$(SYSTEMD)/system-generators/xcodefs-generator" \
		"$(SHARE)"/man/man8/xcodefs*.8.gz "$(SHARE)"/man/man8/*mount.xcodefs.8.gz \
		"$(SHARE)/bash-completion/completions/xcodefs" "$(SHARE)"/zsh/*/_xcodefs \
		"$(SHARE)/fish/vendor_completions.d/xcodefs.fish"
	rm -rf "$(SHARE)/doc/xcodefs"

deb: $(BINARY)
	set -e; umask 022; root=$$(mktemp -d); trap 'rm -r "$$root"' EXIT; chmod 755 "$$root"; \
	$(MAKE) install DESTDIR="$$root" PREFIX=/usr; \
	strip "$$root/usr/bin/xcodefs"; \
	mkdir "$$root/DEBIAN"; \
	sed -e 's/@VERSION@/$(VERSION)/' -e "s/@ARCH@/$$(dpkg --print-architecture)/" \
		-e "s/@LIBC@/$$(getconf GNU_LIBC_VERSION | cut -d ' ' -f 2)/" packaging/control > "$$root/DEBIAN/control"; \
	dpkg-deb --root-owner-group --build "$$root" "$(DEB)"
