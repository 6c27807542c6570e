// Decides where each upstream's requests go in a local run: to its own address, to --origin, or to the demo origin.
import { hasExampleUrl } from '../project/example-urls.js';

/** @typedef {import('../runtime/wasm.js').Upstream} Upstream */
/** @typedef {Record<string, string>} Vars */
/** @typedef {{ url: string, isDemo: boolean }} StandIn the demo origin, or what --origin names */
/** @typedef {{ upstream: Upstream, isReplaced: boolean, note: string }} Destination */

/** @param {Upstream} upstream @param {Vars} secrets */
function unsetSecrets({ secrets: names }, secrets) {
  if (!names.length || names.some((name) => secrets[name])) return undefined;
  return `${names.join(', ')} ${names.length > 1 ? 'are' : 'is'} not set`;
}

/**
 * Its own address is used only where it names secrets, so that a first run never spends money.
 * @param {Upstream} upstream @param {Vars} secrets @param {StandIn} standIn
 * @returns {Destination}
 */
function ofOrigin(upstream, secrets, { url, isDemo }) {
  if (!isDemo) return { upstream, isReplaced: true, note: `Requests go to ${new URL(url).origin}.` };
  const unset = unsetSecrets(upstream, secrets);
  if (upstream.secrets.length && !unset && upstream.url && !hasExampleUrl(upstream)) {
    return { upstream, isReplaced: false, note: `Requests go to ${upstream.url}.` };
  }
  return { upstream, isReplaced: true, note: `Requests go to a demo origin${unset ? `, since ${unset}` : ''}.` };
}

/**
 * For an upstream with a url or a binding.
 * @param {Upstream} upstream @param {Vars} secrets @param {StandIn} standIn
 * @returns {Destination}
 */
function ofAddressed(upstream, secrets, { url, isDemo }) {
  const subject = `The upstream "${upstream.name}" goes to`;
  const unset = unsetSecrets(upstream, secrets);
  const unusable = unset ?? (hasExampleUrl(upstream) && 'its url is an example');
  const cause = upstream.binding ? 'there are no service bindings here' : isDemo && unusable;
  if (!cause)
    return { upstream, isReplaced: false, note: `${subject} ${upstream.url}${unset ? `, but ${unset}` : ''}.` };
  const place = isDemo ? 'the demo origin' : new URL(url).origin;
  return { upstream, isReplaced: true, note: `${subject} ${place}, since ${cause}.` };
}

/**
 * @param {Upstream[]} upstreams the origin first
 * @param {Vars} secrets
 * @param {StandIn} standIn
 * @returns {{ vars: Vars, notes: string[], inUse: string[] }} the Worker's variables, what to tell the user, and the
 *   names of the credentials that are sent beyond the demo origin
 */
export function destinations(upstreams, secrets, standIn) {
  const [first, ...others] = /** @type {[Upstream, ...Upstream[]]} */ (upstreams);
  const origin = ofOrigin(first, secrets, standIn);
  const addressed = others
    .filter(({ url, binding }) => url || binding)
    .map((own) => ofAddressed(own, secrets, standIn));
  const behind = others.filter(({ url, binding }) => !url && !binding);
  const replaced = addressed.filter(({ isReplaced }) => isReplaced).map(({ upstream }) => upstream);

  // The Worker passes over a credential that is not set.
  const atDemo = standIn.isDemo ? [...replaced, ...(origin.isReplaced ? [first, ...behind] : [])] : [];
  const placeholders = atDemo.flatMap((upstream) => upstream.secrets).map((name) => [name, `demo-${name}`]);
  /** @type {Vars} */
  const vars = { ...Object.fromEntries(placeholders), ...secrets };
  if (origin.isReplaced) vars.WEIR_ORIGIN_URL = standIn.url;
  const urls = Object.fromEntries(replaced.map(({ name }) => [name, standIn.url]));
  if (replaced.length) vars.WEIR_UPSTREAM_URLS = JSON.stringify(urls);

  const mayUseOrigin = !addressed.length || behind.length || first.url || first.binding || !standIn.isDemo;
  const notes = [...(mayUseOrigin ? [origin] : []), ...addressed].map(({ note }) => note);
  const named = upstreams.filter((upstream) => !atDemo.includes(upstream)).flatMap((upstream) => upstream.secrets);
  return { vars, notes, inUse: [...new Set(named)].filter((name) => secrets[name]) };
}
