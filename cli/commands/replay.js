// `weir replay`: recorded requests through a policy, on a virtual clock.
import { DEFAULT_POLICY, readCommandLine } from '../command-line.js';
import { loadPolicy } from '../policy-file.js';
import { setUp, setUpReplay } from '../set-up.js';
import { progress, UserError } from '../system/report.js';

/** @param {string[]} args */
export async function replay(args) {
  const { values, positionals: files } = readCommandLine('replay', args);
  if (!files.length) throw new UserError('weir: replay needs a log, as in: weir replay weir.log --policy policy.toml');
  await setUp();
  const { TIME_FORMS } = await import('../replay/times.js');
  if (values.times !== undefined && !TIME_FORMS.includes(values.times)) {
    throw new UserError(`weir: --times must be one of ${TIME_FORMS.join(', ')}, not "${values.times}".`);
  }
  const typed = values.against === undefined ? [values.policy] : [values.against, values.policy];
  const names = typed.map((name) => name ?? DEFAULT_POLICY);
  const policies = await Promise.all(typed.map(loadPolicy));
  await setUpReplay();
  const { readTrace } = await import('../replay/read.js');
  const { run } = await import('../replay/run.js');
  const { present } = await import('../replay/present.js');

  const { trace, notes } = await readTrace(files, values);
  /** @type {import('../replay/run.js').Outcome[]} */
  const outcomes = [];
  for (const [index, { bytes }] of policies.entries()) {
    const outcome = await run(trace, bytes);
    const unknown = outcome.unknown_plans.map((plan) => JSON.stringify(plan)).join(', ');
    if (unknown) notes.push(`${names[index]} has no plan ${unknown}, so the ladder's first applies`);
    if (outcome.refused_by.not_found) notes.push(`${names[index]} lacks a route that the log names: see not_found`);
    outcomes.push(outcome);
  }
  notes.forEach(progress);
  const json = () => JSON.stringify({ version: 1, ...outcomes.at(-1), against: outcomes.at(-2), notes }, null, 2);
  console.log(values.json ? json() : present(outcomes, names, trace.span()));
}
