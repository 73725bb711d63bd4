// Speech recognition with a model.sgmm, in a browser or in Node. sgmm.d.mts describes each call.

const PIECE = 4096; // samples that are copied in at once
const WHOLE_SECONDS = 120; // A longer recording is recognised as live audio is.
const FINISHED = 7; // Any later status is only a note.
const WORD_BYTES = 24;
const SLOT_BYTES = 12;

/** The WebAssembly's memory, with the structs of sgmm.h. */
class Runtime {
  streams = new Map();

  static async load(wasm) {
    const runtime = new Runtime();
    const sgmm = {
      onWords: (at, words, count) => runtime.streams.get(at).onWords?.(runtime.words(words, count)),
      onCommand: (at, command) => runtime.streams.get(at).onCommand?.(runtime.command(command)),
    };
    // The C library names calls for files, which are never made.
    const wasi_snapshot_preview1 = new Proxy({}, { get: () => () => -1 });
    const { instance } = await WebAssembly.instantiate(wasm, { sgmm, wasi_snapshot_preview1 });
    runtime.calls = instance.exports;
    runtime.calls._initialize();
    return runtime;
  }

  get buffer() {
    return this.calls.memory.buffer; // It is another one whenever the memory has grown.
  }

  allocate(size) {
    const at = this.calls.malloc(Math.max(size, 1)) >>> 0;
    if (!at) throw new Error("out of memory");
    return at;
  }

  copy(bytes) {
    const at = this.allocate(bytes.byteLength);
    new Uint8Array(this.buffer).set(new Uint8Array(bytes), at);
    return at;
  }

  read(kind, at) {
    return new DataView(this.buffer)[`get${kind}`](at >>> 0, true);
  }

  text(at) {
    const bytes = new Uint8Array(this.buffer, at >>> 0);
    return new TextDecoder().decode(bytes.subarray(0, bytes.indexOf(0)));
  }

  textAt(pointer) {
    return this.text(this.read("Uint32", pointer));
  }

  words(first, count) {
    return Array.from({ length: count }, (_, place) => first + WORD_BYTES * place).map((at) => ({
      text: this.textAt(at),
      start: this.read("Float64", at + 8),
      end: this.read("Float64", at + 16),
    }));
  }

  command(at) {
    const first = this.read("Uint32", at + 20);
    const slots = Array.from({ length: this.read("Uint32", at + 24) }, (_, place) => {
      const slot = first + SLOT_BYTES * place;
      return [this.textAt(slot), JSON.parse(this.textAt(slot + 8))];
    });
    return {
      intent: this.textAt(at + 16),
      slots: Object.fromEntries(slots),
      start: this.read("Float64", at),
      end: this.read("Float64", at + 8),
      confidence: this.read("Float32", at + 28),
    };
  }

  explain(status) {
    return this.text(this.calls.sgmm_explain(status));
  }

  check(status) {
    if (status) throw new Error(this.explain(status));
  }
}

export class Recognizer {
  #runtime;
  #model;

  static async load(wasm, model) {
    const recognizer = new Recognizer();
    const runtime = (recognizer.#runtime = await Runtime.load(wasm));
    const { sgmm_model_size, sgmm_model_open, sgmm_sample_rate } = runtime.calls;
    recognizer.#model = runtime.allocate(sgmm_model_size());
    runtime.check(sgmm_model_open(recognizer.#model, runtime.copy(model), model.byteLength));
    recognizer.sampleRate = sgmm_sample_rate(recognizer.#model);
    return recognizer;
  }

  stream(listeners = {}) {
    return new Stream(this.#runtime, this.#model, 0, listeners);
  }

  recognize(samples, listeners = {}, sourceRate = this.sampleRate) {
    const most = WHOLE_SECONDS * this.sampleRate;
    const length = samples.length > most ? 0 : most;
    const stream = new Stream(this.#runtime, this.#model, length, listeners, sourceRate);
    stream.feed(samples);
    return stream.finish();
  }

  decodeWav(bytes) {
    const runtime = this.#runtime;
    const file = runtime.copy(bytes);
    const found = runtime.calls.decodeWav(file, bytes.byteLength, this.sampleRate);
    const [at, count, sourceRate, fault] = [0, 4, 8, 12].map((x) => runtime.read("Uint32", found + x));
    const samples = new Float32Array(runtime.buffer, at, count).slice();
    [file, at].forEach((each) => runtime.calls.free(each));
    if (fault) throw new Error(runtime.text(fault));
    return { samples, sourceRate };
  }
}

class Stream {
  #runtime;
  #at;
  #piece;

  constructor(runtime, model, length, listeners, sourceRate) {
    this.#runtime = runtime;
    this.#at = runtime.allocate(runtime.calls.sgmm_stream_size(model, length));
    this.#piece = runtime.allocate(PIECE * Float32Array.BYTES_PER_ELEMENT);
    runtime.streams.set(this.#at, listeners);
    runtime.check(runtime.calls.start(this.#at, model, length));
    if (sourceRate) runtime.calls.sgmm_set_source_rate(this.#at, sourceRate);
  }

  feed(samples) {
    const runtime = this.#runtime;
    if (!this.#at) runtime.check(FINISHED);
    for (let first = 0; first < samples.length; first += PIECE) {
      const piece = samples.subarray(first, first + PIECE);
      new Float32Array(runtime.buffer, this.#piece, PIECE).set(piece);
      runtime.check(runtime.calls.sgmm_feed_floats(this.#at, this.#piece, piece.length));
    }
    const words = runtime.calls.sgmm_words(this.#at, this.#piece);
    return runtime.words(words, runtime.read("Uint32", this.#piece));
  }

  finish() {
    const runtime = this.#runtime;
    if (!this.#at) runtime.check(FINISHED);
    const status = runtime.calls.sgmm_finish(this.#at);
    runtime.streams.delete(this.#at);
    [this.#at, this.#piece].forEach((each) => runtime.calls.free(each));
    this.#at = 0;
    return status ? runtime.explain(status) : null;
  }
}
