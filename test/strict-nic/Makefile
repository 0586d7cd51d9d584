# The strict NIC, and the programs that its tests need. contributing/guest.md describes it.
out = ../../build/strict-nic
flags = -O1 -std=c++20 -Wall -Wextra -Werror -Wno-missing-field-initializers
model = devices.cc addresses.cc memory.cc queues.cc transfers.cc

all: $(out)/model.so $(out)/planted $(out)/renamed-v8.so

$(out)/model.so: $(model) model.h profiles.h Makefile
	mkdir -p $(@D)
	cat $(model) | $(CXX) $(flags) -I. -shared -fPIC -o $@.new -x c++ - && mv $@.new $@

$(out)/planted: planted.cc Makefile
	mkdir -p $(@D)
	$(CXX) $(flags) -o $@ $< -libverbs

$(out)/renamed-v8.so: renamed-v8.cc Makefile
	mkdir -p $(@D)
	$(CXX) $(flags) -shared -fPIC -o $@ $<
