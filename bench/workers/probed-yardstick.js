// The yardstick with its writes counted.
import { counted, counts } from './counted.js';
import * as yardstick from './yardstick.js';

export { default } from './yardstick.js';
export class Account extends counted(yardstick.Account) {}
export const Probe = { fetch: () => Response.json(counts) };
