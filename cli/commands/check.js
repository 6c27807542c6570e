// `weir check`: judges a policy with the Worker's own code, and the project around it.
import { dirname } from 'node:path';
import { DEFAULT_POLICY, readCommandLine } from '../command-line.js';
import { loadPolicy, policyPath } from '../policy-file.js';
import { setUp } from '../set-up.js';
import { UserError, warn } from '../system/report.js';

/** What wrangler tells its build step that it is doing, when the Worker is going to Cloudflare. */
const UPLOADS = ['deploy', 'versions upload'];

/** @param {string[]} args */
export async function check(args) {
  const { values, positionals } = readCommandLine('check', args);
  if (positionals.length > 1) throw new UserError(`weir: check takes one file, and got ${positionals.length}.`);
  await setUp();
  const [name] = positionals;
  const { bytes, table, upstreams, warnings } = await loadPolicy(name);
  console.log(table.trimEnd());
  warnings.forEach(warn);
  if (upstreams.some((upstream) => upstream.third_party)) {
    const { underpriced } = await import('../prices/underpriced.js');
    underpriced(bytes, upstreams).forEach(warn);
  }

  const isUpload = UPLOADS.includes(process.env.WRANGLER_COMMAND ?? '');
  if (!isUpload && !upstreams.some((upstream) => upstream.has_actor)) return;
  const { projectIn } = await import('../project/wrangler-config.js');
  const { missingUpstreamClass } = await import('../project/upstream-class.js');
  const { exampleUrlFault } = await import('../project/example-urls.js');
  const project = projectIn(isUpload ? process.cwd() : dirname(policyPath(name)));
  const example = isUpload && exampleUrlFault(upstreams, project);
  // A project from before --build may have its origin in a secret, which cannot be seen from here.
  if (example && !values.build) warn(example);
  const fault = missingUpstreamClass(upstreams, project) ?? (values.build && example);
  if (fault) throw new UserError(`${name ?? DEFAULT_POLICY}: ${fault}`);
}
