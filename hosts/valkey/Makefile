# Builds and installs the module for Valkey and Redis. docs/valkey.md says how.

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
MODULEDIR ?= $(LIBDIR)/valkey/modules
CARGO ?= cargo
CARGO_FLAGS ?= --package holdback-valkey

include ../../ffi/built.mk

.PHONY: all install uninstall

all:
	cd $(root) && $(CARGO) build --locked --profile $(PROFILE) $(CARGO_FLAGS)

install: all
	install -d "$(DESTDIR)$(MODULEDIR)"
	install -m 755 $(built)/libholdback_valkey.so "$(DESTDIR)$(MODULEDIR)/holdback.so"

uninstall:
	rm -f "$(DESTDIR)$(MODULEDIR)/holdback.so"
