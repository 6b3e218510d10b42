import { readFile } from "node:fs/promises";

const ownWasm = () => new URL("./echocfb.wasm", import.meta.url);
const ownWorklet = () => new URL("./worklet.js", import.meta.url);

export { EchoCanceller, EchoCancellerNode, PushCanceller, sampleRates };
