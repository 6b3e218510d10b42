import { EchoCanceller, EchoCancellerNode } from "echocfb";

export async function run(context: AudioContext, mic: AudioNode, buffer: AudioBuffer) {
  const node = await EchoCancellerNode.create(context, { worklet: new URL("worklet.js", location.href) });
  mic.connect(node, 0, 0).connect(context.destination);
  node.connect(context.createGain().gain, 2);
  const worklet: AudioWorkletNode = node;
  const probability: number | null = (await node.getStats()).voiceProbability;
  const canceller = await EchoCanceller.create({ sampleRate: buffer.sampleRate });
  buffer.copyToChannel(canceller.process(buffer.getChannelData(0), buffer.getChannelData(1)), 0);
  // @ts-expect-error: the rate is the context's.
  await EchoCancellerNode.create(context, { sampleRate: 48000 });
  // @ts-expect-error: that is no context.
  await EchoCancellerNode.create(mic);
}
