import { EchoCanceller, PushCanceller, sampleRates, type Samples, type Stats } from "echocfb";

export async function run(floats: Float32Array, shorts: Int16Array, either: Samples) {
  const canceller = await EchoCanceller.create({ sampleRate: sampleRates[0], denoise: true });
  const clean: Float32Array = canceller.process(floats, floats);
  const linear: Int16Array = canceller.processAll(shorts, shorts).linear;
  const stats: Stats = canceller.stats;
  const pushed = await PushCanceller.create({ sampleRate: 16000, referenceRate: 24000 });
  pushed.pushReference(either);
  const same: Samples = pushed.process(either);
  // @ts-expect-error: the rate is required.
  await EchoCanceller.create({});
  // @ts-expect-error: the two must be of one type.
  canceller.process(floats, shorts);
  // @ts-expect-error: the output has the microphone's type.
  const wrong: Int16Array = pushed.process(floats);
  // @ts-expect-error: it may be null.
  stats.delayMs.toFixed();
  // @ts-expect-error: that is no status.
  stats.status === "canceling";
  // @ts-expect-error: only `create` makes one.
  new EchoCanceller();
}
