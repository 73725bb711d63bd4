# make          libsgmm.a, libsgmm.so and transcribe. For another machine, add CC=its-gcc
# make web      the page in web/, by clang with wasi-libc
# make board    board/listen.elf for a Cortex-M4, by arm-none-eabi-gcc
CFLAGS ?= -O3
# The -f flags let the compiler vectorise and inline arithmetic. They change no result.
STRICT = -std=c99 -Wall -Wextra -fno-trapping-math -fno-math-errno $(CPPFLAGS)
COMPILE = $(CC) $(STRICT) -fPIC -fno-semantic-interposition $(CFLAGS)

LIBRARY = band.o cepstra.o commands.o front_end.o graph.o model.o network.o pauses.o reader.o \
          scorer.o search.o spectrum.o splicer.o stream.o tensor.o widening.o
PROGRAM = printing.o transcribe.o wav.o
# Little time is spent in these, so -O3 would only make them larger.
SELDOM = band.o commands.o front_end.o pauses.o printing.o wav.o
HEADERS = $(wildcard *.h)

WEB_CC ?= clang --target=wasm32-wasi --sysroot=/usr
WEB_FLAGS = -O3 -msimd128 -mbulk-memory -mnontrapping-fptoint -mexec-model=reactor \
            -Wl,--strip-all,-z,stack-size=262144,--export=malloc,--export=free \
            $(foreach name,explain model_size model_open sample_rate stream_size feed_floats \
                set_source_rate words finish,-Wl,--export=sgmm_$(name))

BOARD_CC ?= arm-none-eabi-gcc
BOARD_FLAGS = -O2 -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -ffp-contract=fast \
              -ffunction-sections -Wl,--gc-sections --specs=rdimon.specs -T board/memory.ld
BOARD = board/listen.c board/start.c printing.c wav.c

all: transcribe libsgmm.so

transcribe: $(PROGRAM) libsgmm.a
	$(CC) $(CFLAGS) $(LDFLAGS) -o $@ $(PROGRAM) libsgmm.a -lm

libsgmm.a: $(LIBRARY)
	$(AR) rcs $@ $(LIBRARY)

libsgmm.so: $(LIBRARY)
	$(CC) $(filter-out -static,$(CFLAGS) $(LDFLAGS)) -shared -o $@ $(LIBRARY) -lm

%.o: %.c $(HEADERS) .built-with
	$(if $(filter $@,$(SELDOM)),$(subst -O3,-O2,$(COMPILE)),$(COMPILE)) -c -o $@ $<

# It changes when the compiler or its flags do, so that everything is built again.
.built-with: always
	@echo '$(COMPILE) $(LDFLAGS)' | cmp -s - $@ || echo '$(COMPILE) $(LDFLAGS)' > $@

web: web/sgmm.wasm web/model.sgmm

web/sgmm.wasm: web/binding.c wav.c $(LIBRARY:.o=.c) $(HEADERS)
	$(WEB_CC) $(STRICT) $(WEB_FLAGS) -I. -o $@ $(filter %.c,$^)

web/model.sgmm: model.sgmm
	cp $< $@

board: board/listen.elf

board/listen.elf: $(BOARD) $(LIBRARY:.o=.c) $(HEADERS) board/memory.ld model.sgmm
	$(BOARD_CC) $(STRICT) $(BOARD_FLAGS) -I. -o $@ $(filter %.c,$^) -lm

clean:
	rm -f $(LIBRARY) $(PROGRAM) libsgmm.a libsgmm.so transcribe .built-with
	rm -f web/sgmm.wasm web/model.sgmm board/listen.elf

.PHONY: all always board clean web
