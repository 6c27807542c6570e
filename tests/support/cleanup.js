// Stops whatever a test file has started.
import { after } from 'node:test';

const stops = [];
after(() => Promise.all(stops.map((stop) => stop())));

/** Runs `stop` once: at the end of the test `t` if there is one, else of the file, or when the result is called. */
export function stopAfter(t, stop) {
  let stopping;
  const stopOnce = () => (stopping ??= stop());
  stops.push(stopOnce);
  t?.after(stopOnce);
  return stopOnce;
}
