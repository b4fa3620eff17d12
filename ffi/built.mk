# Sets `built` to the folder that cargo builds in.

PROFILE ?= release

root := $(abspath $(dir $(lastword $(MAKEFILE_LIST)))..)
# Cargo runs in the root, so a relative CARGO_TARGET_DIR starts there.
target := $(or $(CARGO_TARGET_DIR),target)
built := $(if $(filter /%,$(target)),,$(root)/)$(target)/$(patsubst dev,debug,$(PROFILE))
