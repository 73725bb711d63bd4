/** Times are in seconds, from the first sample. */
export interface Word {
  text: string;
  start: number;
  end: number;
}

/** A phrase or a keyword is its own intent, and has no slots. */
export interface Command {
  intent: string;
  slots: Record<string, unknown>;
  start: number;
  end: number;
  confidence: number;
}

export interface Listeners {
  /** Hears each utterance as it ends. */
  onWords?(words: Word[]): void;
  /** Hears each command, just after its words. */
  onCommand?(command: Command): void;
}

export interface Stream {
  /** Takes samples from -1 to 1 at the model's rate, and gives the words that may still change. */
  feed(samples: Float32Array): Word[];
  /** Ends the audio and frees the stream. Gives a note on the audio, if there is one. */
  finish(): string | null;
}

export class Recognizer {
  /** From the bytes of sgmm.wasm and of model.sgmm. It throws if the model is damaged. */
  static load(wasm: BufferSource, model: ArrayBuffer | Uint8Array): Promise<Recognizer>;
  readonly sampleRate: number;
  /** For audio that comes in pieces. */
  stream(listeners?: Listeners): Stream;
  /** A whole recording at the model's rate, which was once at `sourceRate`. Gives any note. */
  recognize(samples: Float32Array, listeners?: Listeners, sourceRate?: number): string | null;
  /** A WAV file in one channel at the model's rate. It throws if the file cannot be read. */
  decodeWav(bytes: ArrayBuffer | Uint8Array): { samples: Float32Array; sourceRate: number };
}
