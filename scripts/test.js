// `npm test`: set-up, the Rust tests, then the end-to-end tests.
// Arguments pick end-to-end files, by path or by name (`npm test -- launcher`), and flags go to `node --test`.
import { availableParallelism } from 'node:os';
import { basename } from 'node:path';
import { filesUnder } from './paths.js';
import { runAll } from './processes.js';
import { main, UserError } from './report.js';
import { setUp } from './setup/index.js';
import { ensureProgram } from './setup/packages.js';

const files = filesUnder('tests').filter((file) => /^tests\/[^/]+\.test\.js$/.test(file));
/** These compile, install or start wrangler, which would starve tests that watch the clock. */
const HEAVY = ['tests/launcher.test.js', 'tests/package.test.js'];
// Tests mostly wait for windows and timers, so more files than cores can run at once.
const CONCURRENCY = availableParallelism() + 1;
const NODE_FLAGS = ['--test', '--test-reporter=spec', `--test-concurrency=${CONCURRENCY}`, '--test-timeout=900000'];

/** @param {string} name */
function fileNamed(name) {
  const file = `tests/${basename(name, '.test.js')}.test.js`;
  if (files.includes(file)) return file;
  throw new UserError(`weir: there is no ${file}. Choose from:\n${files.join('\n')}`);
}

await main(async () => {
  const args = process.argv.slice(2);
  const flags = args.filter((arg) => arg.startsWith('-'));
  const picked = args.filter((arg) => !arg.startsWith('-')).map(fileNamed);
  const chosen = picked.length ? picked : files;
  const { node } = await setUp();
  await ensureProgram('chromium', 'testing the dashboard');

  /** @type {import('./processes.js').Step[]} */
  const steps = args.length ? [] : [['Rust tests', 'cargo', ['test', '--locked']]];
  const groups = {
    'end-to-end tests': chosen.filter((file) => !HEAVY.includes(file)),
    'launcher and package tests': chosen.filter((file) => HEAVY.includes(file)),
  };
  for (const [name, group] of Object.entries(groups)) {
    if (group.length) steps.push([name, node, [...NODE_FLAGS, ...flags, ...group]]);
  }
  await runAll(steps);
});
