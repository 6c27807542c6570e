// For tests of pools and queues: a policy, and ways to start jobs in a known order.
import assert from 'node:assert/strict';
import { until } from './wait.js';

/** An image costs 4 cents. An account starts with $1, and with one slot and no queue in each pool. */
export const POOLED = `
version = 1
[billing]
signup_grant = 1
[limits]
rpm = { count = "requests", per = "1h" }
[pools]
image = { typical = "20s" }
video = { typical = "60s" }
brief = { typical = "5s", max_wait = "1s" }
media = { typical = "60s", queue_field = "combined_queue_depth_cap" }
groq = { typical = "4s", group = "audio" }
vertex = { typical = "8s", group = "audio" }
[routes.image]
match = ["POST /v1/images/generations"]
pool = "image"
price = { request = 0.04 }
limits = ["rpm"]
[routes.video]
match = ["POST /v1/videos"]
pool = "video"
price = { request = 0.25 }
limits = ["rpm"]
[routes.edit]
match = ["POST /v1/images/edits"]
pool = "brief"
price = { request = 0.04 }
limits = ["rpm"]
[routes.audio]
match = ["POST /v1/audio/transcriptions", "POST /v1/audio/speech"]
models = ["whisper", "chirp", "turbo"]
default_model = "whisper"
price = { request = 0.01 }
limits = ["rpm"]
[models.whisper]
aliases = ["transcribe"]
pool = "groq"
[models.turbo]
pool = "groq"
fallback = "chirp"
[models.chirp]
pool = "vertex"
price = { request = 0.03 }
[plans.free]
name = "Free"
min_deposit = 0
limits = { rpm = 1000 }
[plans.free.pools]
image = { slots = 1 }
video = { slots = 0 }
brief = { slots = 1, queue = 2 }
groq = { slots = 1 }
vertex = { slots = 1 }
[plans.pro]
name = "Pro"
min_deposit = 5
limits = { rpm = 1000 }
[plans.pro.pools]
image = { slots = 3, queue = 9 }
video = { slots = 2, queue = 4 }
brief = { slots = "unlimited" }
groq = { slots = 4 }
vertex = { slots = 6 }
[plans.big]
name = "Big"
min_deposit = 1000
limits = { rpm = 1000 }
[plans.big.pools]
image = { use = "media" }
video = { use = "media" }
media = { slots = 38 }
brief = { slots = 1 }
groq = { slots = 30 }
vertex = { slots = 20 }
`;

export const image = (account, prompt = 'a weir', init) => account.post('/v1/images/generations', { prompt }, init);
export const video = (account) => account.post('/v1/videos', { prompt: 'a river' });

export const poolOf = async (account, pool = 'image') => (await account.limits()).usage.pools[pool];

export function untilPool(account, expected, { pool = 'image', timeout } = {}) {
  return until(async () => {
    const { active, queued } = await poolOf(account, pool);
    assert.deepEqual({ active, queued }, expected);
    return true;
  }, timeout);
}

/** Starts an image job for each prompt, each once the last has its slot or its place. Gives the replies' promises. */
export async function lineUp(account, prompts, init) {
  const size = async () => {
    const { active, queued } = await poolOf(account);
    return active + queued;
  };
  const replies = [];
  for (const prompt of prompts) {
    const before = await size();
    replies.push(image(account, prompt, init).catch((failure) => ({ status: 'broken', failure })));
    await until(async () => (await size()) > before);
  }
  return replies;
}

export const promptsAt = (origin) => origin.requests.map(({ json }) => json.prompt);

/** The file comes before the model, as some SDKs send it. */
export function upload(model, bytes = Buffer.from('sound')) {
  const form = new FormData();
  form.set('file', new Blob([bytes]), 'sound.wav');
  if (model) form.set('model', model);
  return form;
}
