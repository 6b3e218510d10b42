// A worklet that hands the page what its two inputs hear, block by block, so that the two stay lined up.
registerProcessor(
  "recorder",
  class extends AudioWorkletProcessor {
    process(inputs, outputs) {
      this.port.postMessage(inputs.map((input) => input[0] ?? outputs[0][0]));
      return true;
    }
  },
);
