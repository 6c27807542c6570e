// `npm test`: set-up, the Rust tests, then the end-to-end tests.
// Arguments pick end-to-end tests by topic, file name or path (`npm test -- limits crash`). Flags go to `node --test`.
import { availableParallelism } from 'node:os';
import { runAll } from '../cli/system/processes.js';
import { main } from '../cli/system/report.js';
import { setUp, setUpAll } from './setup/index.js';
import { ensureProgram } from './setup/packages.js';
import { ensureReleases } from './setup/releases.js';
import { testFiles, testsNamed } from './test-files.js';

/** These compile, install or start wrangler, which would starve tests that watch the clock. */
const HEAVY = 'tests/cli/';
// Tests mostly wait for windows and timers, so more files than cores can run at once.
const CONCURRENCY = availableParallelism() + 1;
const NODE_FLAGS = ['--test', '--test-reporter=spec', `--test-concurrency=${CONCURRENCY}`];
const NEED_REPLAY = ['tests/view/replay.test.js', 'tests/view/tutorial.test.js'];

await main(async () => {
  const args = process.argv.slice(2);
  const flags = args.filter((arg) => arg.startsWith('-'));
  const picked = args.filter((arg) => !arg.startsWith('-')).flatMap((name) => testsNamed(name, process.env.INIT_CWD));
  const chosen = picked.length ? [...new Set(picked)] : testFiles();
  const { node } = await setUp();
  await ensureProgram('chromium', 'testing the dashboard');
  // The tests would build these too, but beside others that watch the clock.
  if (chosen.some((file) => NEED_REPLAY.includes(file))) await setUpAll();
  if (chosen.includes('tests/operations/deploy.test.js')) await ensureReleases();

  /** @type {import('../cli/system/processes.js').Step[]} */
  const steps = args.length ? [] : [['Rust tests', 'cargo', ['test', '--locked']]];
  // Node's timeout is for a whole file, and one heavy file compiles both WASMs.
  const groups = [
    { name: 'end-to-end tests', minutes: 15, files: chosen.filter((file) => !file.startsWith(HEAVY)) },
    { name: 'launcher and package tests', minutes: 40, files: chosen.filter((file) => file.startsWith(HEAVY)) },
  ];
  for (const { name, minutes, files } of groups) {
    const timeout = `--test-timeout=${minutes * 60_000}`;
    if (files.length) steps.push([name, node, [...NODE_FLAGS, timeout, ...flags, ...files]]);
  }
  await runAll(steps);
});
