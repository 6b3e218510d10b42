// Bundlers know this form of URL, and copy the file.
const ownWasm = () => new URL("./echocfb.wasm", import.meta.url);
const ownWorklet = () => new URL("./worklet.js", import.meta.url);
const readUrl = fetchBytes;

export { EchoCanceller, EchoCancellerNode, PushCanceller, sampleRates };
