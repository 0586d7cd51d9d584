# The C test of the kernel module. test/device/kmod.test.js runs it.
../../build/kmod-test: $(wildcard *.c *.h) ../../kmod/prereg_uapi.h Makefile
	mkdir -p $(@D)
	$(CC) -O1 -D_GNU_SOURCE -Wall -Wextra -Werror -pthread -o $@ $(filter %.c,$^) -libverbs
