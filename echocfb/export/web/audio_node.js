// The main thread's side of the Web Audio node. Its processor is in worklet.js.

const NODE_OPTIONS = "referenceChannels micDelayMs strength denoise wasm worklet".split(" ");
const contextsWithWorklet = new WeakSet();

function checkContext(context) {
  if (typeof context?.createGain !== "function")
    throw new TypeError(`the first argument must be an AudioContext, not ${describe(context)}`);
  if (!context.audioWorklet) throw new Error("an AudioWorklet needs a page from https or localhost");
  if (context.state === "closed") throw new Error("the AudioContext is closed");
  const error = rateError(context.sampleRate);
  const remedy = `new AudioContext({ sampleRate: ${sampleRates.at(-1)} })`;
  if (error) throw new RangeError(`the AudioContext's rate does not fit. Use ${remedy}, because ${error}`);
}

async function addWorklet(context, url = ownWorklet()) {
  if (contextsWithWorklet.has(context)) return;
  try {
    await context.audioWorklet.addModule(url);
  } catch (cause) {
    const remedy = 'If the file has moved, give its URL as the option "worklet"';
    throw new Error(`cannot load ${url}: ${cause.message}. ${remedy}`, { cause });
  }
  contextsWithWorklet.add(context);
}

// Node and workers have no Web Audio, and must be able to import this all the same.
class EchoCancellerNode extends (globalThis.AudioWorkletNode ?? Object) {
  #waiting = []; // For answers, which come in order.
  #ending = null;

  static async create(context, options = {}) {
    checkContext(context);
    checkOptions(options, NODE_OPTIONS);
    const { wasm, worklet, ...given } = options;
    const [module] = await Promise.all([compile(wasm), addWorklet(context, worklet)]);
    // A trial on this thread, where an error can reach the caller.
    const trial = await instantiate(module, {
      ...given,
      sampleRate: context.sampleRate,
      micChannels: 1,
      queueMs: 0,
    });
    return new this(context, module, trial);
  }

  constructor(context, module, trial) {
    if (!(trial instanceof Instance))
      throw new TypeError("make one with: await EchoCancellerNode.create(context)");
    const { settings, latencySamples } = trial;
    super(context, "echocfb", {
      numberOfInputs: 2,
      numberOfOutputs: 3,
      outputChannelCount: [1, 1, 1],
      channelCount: settings.referenceChannels,
      channelCountMode: "explicit",
      processorOptions: { module, settings },
    });
    Object.defineProperty(this, "latencySamples", { value: latencySamples, enumerable: true });
    this.port.onmessage = ({ data }) => this.#waiting.shift()?.resolve(data);
    this.port.onmessageerror = this.#fail;
    this.addEventListener("processorerror", this.#fail);
    context.addEventListener("statechange", this.#watchContext);
  }

  getStats() {
    if (this.#ending) return Promise.reject(new Error(this.#ending));
    this.port.postMessage("stats");
    return new Promise((resolve, reject) => this.#waiting.push({ resolve, reject }));
  }

  expectDelayChange() {
    this.port.postMessage("expectDelayChange");
  }

  reset() {
    this.port.postMessage("reset");
  }

  close() {
    this.#end("this node is closed");
    this.port.postMessage("close");
    this.port.close();
    this.disconnect();
  }

  #fail = (event) => this.#end(`the canceller failed on the audio thread: ${event.message ?? event.type}`);

  #watchContext = () => this.context.state === "closed" && this.#end("the AudioContext is closed");

  #end(reason) {
    this.#ending ??= reason;
    this.context.removeEventListener("statechange", this.#watchContext);
    for (const { reject } of this.#waiting.splice(0)) reject(new Error(reason));
  }
}
