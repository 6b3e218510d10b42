const { readFile } = require("node:fs/promises");

const ownFile = (name) => new URL(name, require("node:url").pathToFileURL(__filename));
const ownWasm = () => ownFile("echocfb.wasm");
const ownWorklet = () => ownFile("worklet.js");

module.exports = { EchoCanceller, EchoCancellerNode, PushCanceller, sampleRates };
