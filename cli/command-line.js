// Every command's flags and help. A command parses its flags from this table, so the two cannot differ.
import { basename } from 'node:path';
import { parseArgs } from 'node:util';
import { filesUnder } from './system/paths.js';
import { UserError } from './system/report.js';

/**
 * @typedef {object} Flag
 * @property {'string' | 'boolean'} type
 * @property {string} [value] what the help calls its value
 * @property {string} about
 * @property {string} [otherwise] the default; a flag with a value and no default is required
 */

/**
 * @typedef {object} Command
 * @property {string} about
 * @property {string} [operands]
 * @property {Record<string, Flag>} flags
 * @property {string} [notes]
 * @property {string} example
 * @property {string} page of the manual
 */

export const DEFAULT_POLICY = 'policy.toml';
export const DEFAULT_PORT = 8787;

export function presetNames() {
  const files = filesUnder('presets').filter((file) => file.endsWith('.toml'));
  return files.map((file) => basename(file, '.toml'));
}

/** @type {(value: string, about: string, otherwise?: string) => Flag & { type: 'string' }} */
const takes = (value, about, otherwise) => ({ type: 'string', value, about, otherwise });

/** @type {(about: string) => Flag & { type: 'boolean' }} */
const toggle = (about) => ({ type: 'boolean', about });

const url = takes('URL', "where weir runs; with a path, the admin API's own address");
const NEEDS_TOKEN = "WEIR_ADMIN_TOKEN in the environment must be that deployment's admin token.";

/** @satisfies {Record<string, Command>} */
export const COMMANDS = {
  init: {
    about: 'write a Worker project into this folder',
    flags: { preset: takes('NAME', `one of ${presetNames().join(', ')}`, 'a starter policy') },
    notes: 'It writes policy.toml, wrangler.toml and worker.js, adds to .dev.vars and .gitignore, and overwrites nothing.',
    example: 'weir init --preset fair-use',
    page: 'docs/guides/tutorial.md',
  },
  dev: {
    about: 'serve a policy on this machine',
    flags: {
      policy: takes('FILE', 'the policy, which is reloaded when it changes', DEFAULT_POLICY),
      origin: takes('URL', 'the API to protect', 'a demo origin, with a demo account'),
      port: takes('N', 'the port; 0 picks a free one', `${DEFAULT_PORT}, or a free one if that is busy`),
      state: takes('DIR', 'keep accounts and counts in this folder', 'forget them on exit'),
      demo: toggle('make a demo account and key, even if they can spend real credentials or were deleted'),
      bare: toggle("use workerd without wrangler's proxy, which is much faster"),
    },
    notes: `Secrets come from the environment, or else from .dev.vars. If WEIR_ADMIN_TOKEN or WEIR_KEY_SECRET is in neither,
a random one is written to .dev.vars. Without --origin, an upstream whose secrets are not set goes to the demo origin.`,
    example: 'weir dev --port 8787 --state .weir',
    page: 'docs/guides/deploying.md',
  },
  check: {
    about: "print a policy's plans and upstreams, or say what is wrong with it",
    operands: '[FILE]',
    flags: { build: toggle("run as wrangler's build step, which stops a deploy while the policy has an example url") },
    notes: `FILE is ${DEFAULT_POLICY} by default.`,
    example: 'weir check policy.toml',
    page: 'docs/reference/policy.md',
  },
  prices: {
    about: 'print [models] entries from a public catalogue of prices',
    operands: '[MODEL...]',
    flags: {
      provider: takes('NAME', 'whose prices, such as openai, anthropic or google'),
      markup: takes('PERCENT', 'add this much to each price', '0'),
      all: toggle("print every one of the provider's models, in place of those named"),
      catalogue: takes('FILE', "read the prices from a copy of genai-prices' data.json", 'the one that weir ships with'),
    },
    notes: "Each MODEL's dated ids are printed too, each at its own price.",
    example: 'weir prices --provider openai --markup 20 gpt-5-mini',
    page: 'docs/guides/prices.md',
  },
  replay: {
    about: 'run recorded requests through a policy, on a virtual clock',
    operands: 'LOG...',
    flags: {
      policy: takes('FILE', 'the policy to try, which is enforced even if it is in shadow mode', DEFAULT_POLICY),
      against: takes('FILE', 'compare with this policy, and list the accounts that differ', 'no comparison'),
      json: toggle('print every account, as JSON'),
      times: takes('FORM', "how to read a CSV's unclear times: dmy, mdy, seconds or serial", 'stop and ask'),
      'skip-bad': toggle('leave out unreadable rows; otherwise the first one stops the replay, and its line is named'),
    },
    notes: `A LOG holds weir's log lines or a CSV of requests, and may be gzipped. "-" is standard input.`,
    example: 'weir replay weir.log --policy new.toml --against policy.toml',
    page: 'docs/guides/replay.md',
  },
  usage: {
    about: "print each account's usage and cost by model, as CSV",
    flags: { url, from: takes('DAY', 'the first day to count, in UTC'), to: takes('DAY', 'the last day to count') },
    notes: NEEDS_TOKEN,
    example: 'weir usage --url https://weir.example.com --from 2030-01-01 --to 2030-01-31',
    page: 'docs/guides/backup.md',
  },
  export: {
    about: 'save every account to a file',
    flags: { url, out: takes('FILE', 'the file to write, as JSON lines') },
    notes: NEEDS_TOKEN,
    example: 'weir export --url https://weir.example.com --out backup.jsonl',
    page: 'docs/guides/backup.md',
  },
  import: {
    about: 'restore the accounts in an export',
    operands: 'FILE',
    flags: { url },
    notes: `${NEEDS_TOKEN}\nThe deployment must have the WEIR_KEY_SECRET that the exported one had.`,
    example: 'weir import --url https://weir.example.com backup.jsonl',
    page: 'docs/guides/backup.md',
  },
};

/** @typedef {keyof typeof COMMANDS} CommandName */

/**
 * @template {CommandName} Name
 * @param {Name} name
 * @param {string[]} args
 */
export function readCommandLine(name, args) {
  /** @type {(typeof COMMANDS)[Name]['flags']} */
  const options = COMMANDS[name].flags;
  try {
    return parseArgs({ args, options, allowPositionals: 'operands' in COMMANDS[name] });
  } catch (error) {
    throw new UserError(`weir: ${/** @type {Error} */ (error).message}\nSee: weir ${name} --help`);
  }
}
