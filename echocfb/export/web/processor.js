// The audio thread's side of the node. `process` allocates nothing, so no collection can interrupt the sound.

class EchoCancellerProcessor extends AudioWorkletProcessor {
  #instance;
  #frames = 0;
  #views; // Of the instance's memory.
  #at; // Their addresses.

  constructor({ processorOptions: { module, settings } }) {
    super();
    this.#instance = new Instance(new WebAssembly.Instance(module).exports, settings);
    this.#prepare(globalThis.renderQuantumSize ?? 128);
    this.port.onmessage = ({ data }) => {
      const { wasm, canceller } = this.#instance;
      if (data === "stats") this.port.postMessage(this.#instance.stats());
      if (data === "expectDelayChange") wasm.echocfb_expect_delay_change(canceller);
      if (data === "reset") wasm.echocfb_reset(canceller);
      if (data === "close") this.#instance = this.#views = this.port.onmessage = null;
    };
  }

  #prepare(frames) {
    const start = this.#instance.reserve((4 + this.#instance.settings.referenceChannels) * frames);
    [this.#frames, this.#views, this.#at] = [frames, {}, {}];
    ["mic", "linear", "voice", "channel", "reference"].forEach((name, index) => {
      this.#at[name] = start + index * frames * FLOAT_BYTES;
      this.#views[name] = new Float32Array(this.#instance.wasm.memory.buffer, this.#at[name], frames);
    });
  }

  process(inputs, outputs) {
    if (!this.#instance) return false;
    const frames = outputs[0][0].length;
    if (frames !== this.#frames) this.#prepare(frames);
    const { wasm, canceller } = this.#instance;
    const views = this.#views;
    const at = this.#at;
    // An input has no channels while nothing sounds in it.
    if (inputs[0].length) views.mic.set(inputs[0][0]);
    else views.mic.fill(0);
    const playback = inputs[1];
    for (let channel = 0; channel < playback.length; channel++) {
      views.channel.set(playback[channel]);
      wasm.interleave(at.channel, at.reference + channel * FLOAT_BYTES, playback.length, frames);
    }
    const referenceAt = playback.length ? at.reference : 0;
    wasm.echocfb_process_all(canceller, at.mic, referenceAt, at.mic, at.linear, at.voice, frames);
    outputs[0][0].set(views.mic);
    outputs[1][0]?.set(views.linear);
    if (HAS_SUPPRESSOR) outputs[2][0]?.set(views.voice);
    return true;
  }
}

registerProcessor("echocfb", EchoCancellerProcessor);
