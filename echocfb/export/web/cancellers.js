// The two cancellers, which carry typed arrays to the C library and back.

const COMMON_OPTIONS = "sampleRate micChannels referenceChannels micDelayMs strength denoise wasm".split(" ");
const PIECE_FRAMES = 16384; // A longer call is cut, since WebAssembly's memory never shrinks.
const DEFAULT_QUEUE_MS = 120_000; // Speech synthesis may deliver a whole answer at once.
const ARRAYS = { Float32Array, Int16Array };

async function start(options, names, defaults) {
  checkOptions(options, names);
  if (options.sampleRate === undefined) throw new TypeError("the option sampleRate is required");
  if (rateError(options.sampleRate)) throw new RangeError(rateError(options.sampleRate));
  const settings = { ...options, queueMs: options.queueMs ?? defaults.queueMs };
  return instantiate(await compile(options.wasm), settings);
}

// By its tag, since an array from a frame or a test runner's sandbox has other classes.
function arrayTypeOf(samples, name, channels) {
  const type = ARRAYS[samples?.[Symbol.toStringTag]];
  if (!type) {
    const isBytes = samples?.[Symbol.toStringTag] === "Uint8Array";
    const remedy = ". For 16-bit PCM, pass new Int16Array(new Uint8Array(bytes).buffer)";
    throw new TypeError(
      `${name} must be a Float32Array or an Int16Array, not ${describe(samples)}${isBytes ? remedy : ""}`,
    );
  }
  if (samples.length % channels)
    throw new RangeError(
      `${name} has ${samples.length} samples, which are not whole frames of ${channels} channels`,
    );
  return type;
}

const instances = new WeakMap();

function instanceOf(canceller) {
  const instance = instances.get(canceller);
  if (!instance) throw new Error("this canceller is closed");
  return instance;
}

// With no `reference`, it takes the queue's.
function run(instance, type, mic, reference, wantsAll) {
  const { wasm, canceller, settings } = instance;
  const { micChannels, referenceChannels } = settings;
  const frames = mic.length / micChannels;
  // Cut any finer, a long call would leave its own reference waiting, as if the queue had fallen behind.
  const queueFrames = Math.ceil((settings.queueMs * settings.sampleRate) / 1000);
  const pieceFrames = Math.min(frames, Math.max(PIECE_FRAMES, queueFrames));
  const micBytes = pieceFrames * micChannels * FLOAT_BYTES;
  const micAt = instance.reserve(
    pieceFrames * ((wantsAll ? 3 : 1) * micChannels + (reference ? referenceChannels : 0)),
  );
  const [linearAt, voiceAt] = wantsAll ? [micAt + micBytes, micAt + 2 * micBytes] : [0, 0];
  const referenceAt = (voiceAt || micAt) + micBytes;
  const clean = new type(mic.length);
  const linear = wantsAll ? new type(mic.length) : null;
  const voiceProbability = wantsAll ? new Float32Array(mic.length) : null;
  const memory = wasm.memory.buffer;
  for (let first = 0; first < frames; first += pieceFrames) {
    const count = Math.min(pieceFrames, frames - first);
    const part = (samples, channels) =>
      count === frames ? samples : samples.subarray(first * channels, (first + count) * channels);
    const micView = new type(memory, micAt, count * micChannels);
    micView.set(part(mic, micChannels));
    if (reference) {
      new type(memory, referenceAt, count * referenceChannels).set(part(reference, referenceChannels));
      const process = type === Int16Array ? wasm.echocfb_process_all_int16 : wasm.echocfb_process_all;
      process(canceller, micAt, referenceAt, micAt, linearAt, voiceAt, count);
    } else {
      const process =
        type === Int16Array ? wasm.echocfb_process_pushed_all_int16 : wasm.echocfb_process_pushed_all;
      process(canceller, micAt, micAt, linearAt, voiceAt, count);
    }
    clean.set(micView, first * micChannels);
    linear?.set(new type(memory, linearAt, micView.length), first * micChannels);
    voiceProbability?.set(new Float32Array(memory, voiceAt, micView.length), first * micChannels);
  }
  return { clean, linear, voiceProbability: HAS_SUPPRESSOR ? voiceProbability : null };
}

class Canceller {
  constructor(instance) {
    if (!(instance instanceof Instance))
      throw new TypeError(`make one with: await ${new.target.name}.create({ sampleRate })`);
    instances.set(this, instance);
    const { sampleRate, micChannels, referenceChannels } = instance.settings;
    const constants = { sampleRate, micChannels, referenceChannels, latencySamples: instance.latencySamples };
    for (const [name, value] of Object.entries(constants))
      Object.defineProperty(this, name, { value, enumerable: true });
  }

  get stats() {
    return instanceOf(this).stats();
  }

  expectDelayChange() {
    const { wasm, canceller } = instanceOf(this);
    wasm.echocfb_expect_delay_change(canceller);
  }

  reset() {
    const { wasm, canceller } = instanceOf(this);
    wasm.echocfb_reset(canceller);
  }

  close() {
    instances.delete(this);
  }
}

class EchoCanceller extends Canceller {
  static async create(options) {
    return new this(await start(options, COMMON_OPTIONS, { queueMs: 0 }));
  }

  process(mic, reference) {
    return this.#run(mic, reference, false).clean;
  }

  processAll(mic, reference) {
    return this.#run(mic, reference, true);
  }

  #run(mic, reference, wantsAll) {
    const type = arrayTypeOf(mic, "mic", this.micChannels);
    if (reference === undefined)
      throw new TypeError(
        "reference is missing. Pass zeros while nothing plays, or push it to a PushCanceller",
      );
    const referenceType = arrayTypeOf(reference, "reference", this.referenceChannels);
    if (referenceType !== type)
      throw new TypeError(
        `mic and reference must be of one type, not ${type.name} and ${referenceType.name}`,
      );
    const [frames, referenceFrames] = [
      mic.length / this.micChannels,
      reference.length / this.referenceChannels,
    ];
    if (frames !== referenceFrames)
      throw new RangeError(`mic has ${frames} frames but reference has ${referenceFrames}`);
    return run(instanceOf(this), type, mic, reference, wantsAll);
  }
}

class PushCanceller extends Canceller {
  static async create(options) {
    const names = [...COMMON_OPTIONS, "referenceRate", "queueMs"];
    return new this(await start(options, names, { queueMs: DEFAULT_QUEUE_MS }));
  }

  get queuedMs() {
    const { wasm, canceller } = instanceOf(this);
    return wasm.echocfb_queued_ms(canceller);
  }

  process(mic, reference) {
    return this.#run(mic, reference, false).clean;
  }

  processAll(mic, reference) {
    return this.#run(mic, reference, true);
  }

  #run(mic, reference, wantsAll) {
    if (ArrayBuffer.isView(reference))
      throw new TypeError("a PushCanceller takes its reference in pushReference()");
    return run(instanceOf(this), arrayTypeOf(mic, "mic", this.micChannels), mic, null, wantsAll);
  }

  pushReference(reference) {
    const instance = instanceOf(this);
    const { wasm, canceller } = instance;
    const { referenceChannels, referenceRate, queueMs } = instance.settings;
    const type = arrayTypeOf(reference, "reference", referenceChannels);
    const frames = Math.round((this.queuedMs * referenceRate) / 1000) + reference.length / referenceChannels;
    if (frames > Math.ceil((queueMs * referenceRate) / 1000))
      throw new RangeError(
        `the reference would be ${Math.ceil((1000 * frames) / referenceRate)} ms ahead of the microphone, ` +
          `but queueMs is ${queueMs}, and only process() empties the queue`,
      );
    const push = type === Int16Array ? wasm.echocfb_push_reference_int16 : wasm.echocfb_push_reference;
    const pieceSamples = PIECE_FRAMES * referenceChannels;
    const at = instance.reserve(pieceSamples);
    for (let first = 0; first < reference.length; first += pieceSamples) {
      const piece = reference.subarray(first, first + pieceSamples);
      new type(wasm.memory.buffer, at, piece.length).set(piece);
      push(canceller, at, piece.length / referenceChannels);
    }
  }

  flushReference(keepMs = 0) {
    this.#order("echocfb_flush_reference", "keepMs", keepMs);
  }

  pauseReference() {
    this.#order("echocfb_pause_reference", "", 0);
  }

  resumeReference(skipMs = 0) {
    this.#order("echocfb_resume_reference", "skipMs", skipMs);
  }

  #order(order, name, lengthMs) {
    const { wasm, canceller } = instanceOf(this);
    if (!Number.isFinite(lengthMs) || lengthMs < 0)
      throw new RangeError(`${name} must be a finite number from 0 up, not ${describe(lengthMs)}`);
    wasm[order](canceller, lengthMs);
    wasm.echocfb_process_pushed_all(canceller, 0, 0, 0, 0, 0); // An empty call carries it out.
  }
}
