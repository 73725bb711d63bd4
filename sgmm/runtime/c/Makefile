# Builds libsgmm.a and transcribe. For another machine: make CC=aarch64-linux-gnu-gcc
CFLAGS ?= -O3
# The -f flags let the compiler vectorise and inline arithmetic. They change no result.
COMPILE = $(CC) -std=c99 -Wall -Wextra -fno-trapping-math -fno-math-errno $(CPPFLAGS) $(CFLAGS)

LIBRARY = band.o cepstra.o commands.o front_end.o graph.o model.o network.o pauses.o reader.o \
          scorer.o search.o spectrum.o splicer.o stream.o tensor.o widening.o
PROGRAM = printing.o transcribe.o wav.o
# Little time is spent in these, so -O3 would only make them larger.
SELDOM = band.o front_end.o pauses.o wav.o

all: transcribe

transcribe: $(PROGRAM) libsgmm.a
	$(CC) $(CFLAGS) $(LDFLAGS) -o $@ $(PROGRAM) libsgmm.a -lm

libsgmm.a: $(LIBRARY)
	$(AR) rcs $@ $(LIBRARY)

%.o: %.c $(wildcard *.h) .built-with
	$(if $(filter $@,$(SELDOM)),$(subst -O3,-O2,$(COMPILE)),$(COMPILE)) -c -o $@ $<

# It changes when the compiler or its flags do, so that everything is built again.
.built-with: always
	@echo '$(COMPILE) $(LDFLAGS)' | cmp -s - $@ || echo '$(COMPILE) $(LDFLAGS)' > $@

clean:
	rm -f $(LIBRARY) $(PROGRAM) libsgmm.a transcribe .built-with

.PHONY: all always clean
