// One canceller in a WebAssembly instance of its own, so that all its memory goes when it does.

const SETTINGS =
  "sampleRate micChannels referenceChannels referenceRate queueMs micDelayMs strength denoise".split(" ");
const STATS = "erleDb linearErleDb delayMs driftPpm mixingWeight voiceProbability".split(" ");
const PAGE_BYTES = 65536;
const FLOAT_BYTES = 4;

class Instance {
  #buffersStart;

  // `wasm` is an instance's exports. What `options` leaves out is as it was exported.
  constructor(wasm, options) {
    this.wasm = wasm;
    const values = new Float64Array(wasm.memory.buffer, wasm.default_settings(options.sampleRate));
    this.settings = {};
    SETTINGS.forEach((name, at) => (this.settings[name] = values[at] = options[name] ?? values[at]));
    const error = this.#text(wasm.settings_error());
    if (error) throw new RangeError(error.replace(/_(.)/g, (_, letter) => letter.toUpperCase()));
    this.canceller = wasm.create();
    if (!this.canceller)
      throw new RangeError("there is too little memory for a canceller with these options");
    this.latencySamples = wasm.echocfb_latency_samples(this.canceller);
    this.#buffersStart = wasm.memory.buffer.byteLength;
  }

  // The address of room for this many floats. It may end every earlier view of the memory.
  reserve(floats) {
    const missingBytes = this.#buffersStart + floats * FLOAT_BYTES - this.wasm.memory.buffer.byteLength;
    if (missingBytes > 0) this.wasm.memory.grow(Math.ceil(missingBytes / PAGE_BYTES));
    return this.#buffersStart;
  }

  stats() {
    const values = new Float64Array(this.wasm.memory.buffer, this.wasm.stats(this.canceller));
    const stats = { status: this.#text(this.wasm.status(this.canceller)) };
    STATS.forEach((name, at) => (stats[name] = Number.isNaN(values[at]) ? null : values[at]));
    return stats;
  }

  // A worklet has no TextDecoder, and C's texts are ASCII.
  #text(address) {
    const bytes = new Uint8Array(this.wasm.memory.buffer, address);
    return address ? String.fromCharCode(...bytes.subarray(0, bytes.indexOf(0))) : "";
  }
}
