/** Channels are interleaved. Floats have their full scale at 1. */
export type Samples = Float32Array | Int16Array;

/** A new array of the same kind. Where TypeScript can say so, its buffer is an ArrayBuffer. */
export type Like<S extends Samples> = ReturnType<(S extends Int16Array ? Int16Array : Float32Array)["slice"]>;

export type Status = $statuses;

/** The rates that this package was exported for, in Hz. */
export const sampleRates: readonly number[];

export interface Stats {
  status: Status;
  /** Microphone over output power in the last seconds of playback. A local voice lowers it. */
  erleDb: number;
  /** The same, before the suppressor. */
  linearErleDb: number;
  /** From the reference to its strongest echo. Null until it is found. */
  delayMs: number | null;
  /** How fast that delay grows. */
  driftPpm: number;
  /** The fast filter's share of the echo estimate. */
  mixingWeight: number;
  /** That the local person is talking now, from 0 to 1. Null in an export with --no-suppress. */
  voiceProbability: number | null;
}

/** The three line up with each other. */
export interface Outputs<S extends Samples> {
  clean: Like<S>;
  /** The output before the suppressor. */
  linear: Like<S>;
  /** A value for each sample. Null in an export with --no-suppress. */
  voiceProbability: Like<Float32Array> | null;
}

/** What is left out is as it was exported. */
export interface CommonOptions {
  /** 1 or 2, or up to the count that was exported. */
  referenceChannels?: number;
  /** Holds the microphone back, for a reference that comes late: 0 to 1,000. */
  micDelayMs?: number;
  /** Of the suppressor: 0 spares the voice, 1 removes the echo. */
  strength?: number;
  /** Also remove background noise. */
  denoise?: boolean;
  /** The URL, the bytes or the WebAssembly.Module of echocfb.wasm, if that is not beside this module. */
  wasm?: string | object;
}

export interface Options extends CommonOptions {
  /** Of the microphone and the output: one of `sampleRates`. */
  sampleRate: number;
  /** 1 to 16. Each is cancelled on its own. */
  micChannels?: number;
}

export interface PushOptions extends Options {
  /** Of pushed audio: 8,000 to 192,000. By default, `sampleRate`. */
  referenceRate?: number;
  /** Room for pushed audio: up to 600,000. By default, 120,000. */
  queueMs?: number;
}

export interface NodeOptions extends CommonOptions {
  /** The URL of worklet.js, if that is not beside this module. */
  worklet?: string | { href: string };
}

declare abstract class Canceller {
  protected constructor();
  readonly sampleRate: number;
  readonly micChannels: number;
  readonly referenceChannels: number;
  /** How far the output lags the microphone. It is constant. */
  readonly latencySamples: number;
  /** A snapshot. */
  readonly stats: Stats;
  /** Says that the delay may just have jumped, as after a dropout, so that it is found sooner. */
  expectDelayChange(): void;
  /** Forgets the stream, any queued reference and all that was learned. */
  reset(): void;
  /** Lets go of the memory, as dropping the canceller also does. */
  close(): void;
}

/** For a microphone and a reference that arrive together. */
export class EchoCanceller extends Canceller {
  static create(options: Options): Promise<EchoCanceller>;
  /** Returns `mic` without the echo of `reference`. They hold the same number of frames, which may be any. */
  process<S extends Samples>(mic: S, reference: S extends Int16Array ? Int16Array : Float32Array): Like<S>;
  /** As `process`, with more from the same pass. */
  processAll<S extends Samples>(mic: S, reference: S extends Int16Array ? Int16Array : Float32Array): Outputs<S>;
}

/** For a reference that is known ahead of time, or has its own rate or clock. */
export class PushCanceller extends Canceller {
  static create(options: PushOptions): Promise<PushCanceller>;
  /** How much of the pushed audio `process` has yet to take. */
  readonly queuedMs: number;
  /** Queues audio, when it is handed to the loudspeaker. If it does not fit, this throws and takes none. */
  pushReference(reference: Samples): void;
  /** Drops what is queued, as on barge-in, but for the first `keepMs`. */
  flushReference(keepMs?: number): void;
  /** Keeps the queue as it is while the loudspeaker is paused. */
  pauseReference(): void;
  /** Goes on with the queue, less its first `skipMs`. */
  resumeReference(skipMs?: number): void;
  /** Returns `mic` without the echo of the pushed audio. */
  process<S extends Samples>(mic: S): Like<S>;
  /** As `process`, with more from the same pass. */
  processAll<S extends Samples>(mic: S): Outputs<S>;
}

// Looked up, so that a program for Node needs none of the browser's types.
type Global<Name extends string, Otherwise> = typeof globalThis extends Record<Name, { prototype: infer T }>
  ? T
  : Otherwise;
declare const WorkletNode: abstract new () => Global<"AudioWorkletNode", object>;

/**
 * Input 0 is the microphone, and input 1 the playback.
 * Output 0 is the clean microphone, 1 the linear output, and 2 the voice probability.
 */
export class EchoCancellerNode extends WorkletNode {
  protected constructor();
  static create(context: Global<"BaseAudioContext", never>, options?: NodeOptions): Promise<EchoCancellerNode>;
  /** How far the outputs lag the microphone. It is constant. */
  readonly latencySamples: number;
  /** Asks the audio thread for a snapshot. */
  getStats(): Promise<Stats>;
  /** Says that the delay may just have jumped, as after a change of device. */
  expectDelayChange(): void;
  /** Forgets all that was learned. */
  reset(): void;
  /** Stops the node and frees its memory. Otherwise it runs for as long as its context does. */
  close(): void;
}

export {};
