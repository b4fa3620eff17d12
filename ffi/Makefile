# Builds and installs libholdback. docs/c-api.md lists the variables.

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
CARGO ?= cargo
CARGO_FLAGS ?= --package holdback-ffi
NM ?= nm
OBJCOPY ?= objcopy

include built.mk
version := $(shell sed -n 's/^version = "\(.*\)"/\1/p' $(root)/Cargo.toml)
soname := libholdback.so.1
cmake := $(DESTDIR)$(LIBDIR)/cmake/holdback
cmake_files := holdback-config.cmake holdback-config-version.cmake

.PHONY: all cargo header install uninstall
.DELETE_ON_ERROR:

all: $(built)/libholdback.a

# Under sudo there may be no cargo, and what `make` has built is then installed as it is.
cargo:
	@if command -v $(firstword $(CARGO)) >/dev/null || [ ! -f $(built)/libholdback.a ]; then \
	    cd $(root) && $(CARGO) build --locked --profile $(PROFILE) --target-dir $(target) $(CARGO_FLAGS); \
	else echo "There is no cargo, so this uses the last build in $(built)"; fi

$(built)/libholdback_ffi.a: cargo ;

# One object with only holdback_* global, so that its SQLite and Rust never clash with a program's own.
$(built)/libholdback.a: $(built)/libholdback_ffi.a
	$(LD) -r --gc-sections --force-group-allocation -o $(built)/holdback.o \
	    $$($(NM) -D --defined-only $(built)/libholdback_ffi.so | sed 's/.* /-u /') $<
	$(OBJCOPY) --wildcard --keep-global-symbol='holdback_*' -R .llvmbc -R .llvmcmd $(built)/holdback.o
	rm -f $@
	$(AR) crs $@ $(built)/holdback.o

header:
	cd $(root) && HOLDBACK_WRITE_HEADER=1 $(CARGO) test $(CARGO_FLAGS) --test header

install: all
	install -d "$(DESTDIR)$(INCLUDEDIR)" "$(DESTDIR)$(LIBDIR)/pkgconfig" "$(cmake)"
	install -m 644 include/holdback.h "$(DESTDIR)$(INCLUDEDIR)"
	install -m 644 $(built)/libholdback.a "$(DESTDIR)$(LIBDIR)"
	install -m 755 $(built)/libholdback_ffi.so "$(DESTDIR)$(LIBDIR)/$(soname).$(version)"
	ln -sf $(soname).$(version) "$(DESTDIR)$(LIBDIR)/$(soname)"
	ln -sf $(soname) "$(DESTDIR)$(LIBDIR)/libholdback.so"
	sed -e 's|@PREFIX@|$(PREFIX)|; s|@VERSION@|$(version)|' \
	    -e 's|@LIBDIR@|$(patsubst $(PREFIX)/%,$${prefix}/%,$(LIBDIR))|' \
	    -e 's|@INCLUDEDIR@|$(patsubst $(PREFIX)/%,$${prefix}/%,$(INCLUDEDIR))|' \
	    holdback.pc.in >"$(DESTDIR)$(LIBDIR)/pkgconfig/holdback.pc"
	chmod 644 "$(DESTDIR)$(LIBDIR)/pkgconfig/holdback.pc"
	for file in $(cmake_files); do \
	    sed -e 's|@VERSION@|$(version)|; s|@SONAME@|$(soname)|' \
	        -e "s|@INCLUDEDIR@|$$(realpath --relative-to="$(DESTDIR)$(LIBDIR)" "$(DESTDIR)$(INCLUDEDIR)")|" \
	        $$file.in >"$(cmake)/$$file" && chmod 644 "$(cmake)/$$file" || exit; \
	done

uninstall:
	for file in $(cmake_files); do rm -f "$(cmake)/$$file"; done
	rm -f "$(DESTDIR)$(INCLUDEDIR)/holdback.h" "$(DESTDIR)$(LIBDIR)/pkgconfig/holdback.pc"
	cd "$(DESTDIR)$(LIBDIR)" && rm -f libholdback.a libholdback.so $(soname) $(soname).$(version)
