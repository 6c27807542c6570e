// A third party's model at prices that make a bill easy to read, and replies in each API's form.
import { event } from '../../../cli/demo/http.js';
import { dripping } from '../metering.js';
import { billFor, billingPolicy } from './bills.js';

/** In micro-dollars, `dear` costs 1,000 for a token of input, 100 if it is cached, and 2,000 for output. */
export const dearPolicy = (origin, models = '') =>
  billingPolicy(`${origin}
[routes.all]
match = "POST /*"
meter = "llm"
default_output_tokens = 10
limits = ["rpm", "tpm"]
[sessions]
meter = "llm"
limits = ["tpm"]
[models]
dear.price = { input = 1000, cached_input = 100, output = 2000, image_output = 30, search = 0.01 }
${models}`);

export const MESSAGES = '/v1/messages';
export const RESPONSES = '/v1/responses';
export const GEMINI = '/v1beta/models/dear:streamGenerateContent';

export const streaming = (...documents) =>
  dripping(documents.map((document) => (typeof document === 'string' ? document : event(document))));

/** What a new account is booked for one request that the origin answers with `handler`. */
export function billOf(weir, handler, path, fields) {
  weir.origin.handler = handler;
  return billFor(weir, path, { model: 'dear', ...fields });
}

/** Anthropic's message as the events of a stream. */
export function messageEvents({ model, content = [], usage, ...delta }, firstUsage = usage) {
  const { iterations: _, ...first } = firstUsage;
  const blocks = content.flatMap(({ text, ...block }, index) => [
    { type: 'content_block_start', index, content_block: block },
    ...(text ? [{ type: 'content_block_delta', index, delta: { type: 'text_delta', text } }] : []),
    { type: 'content_block_stop', index },
  ]);
  return [
    { type: 'message_start', message: { model, content: [], usage: { ...first, output_tokens: 1 } } },
    ...blocks,
    { type: 'message_delta', delta, usage },
    { type: 'message_stop' },
  ];
}

/** OpenAI's response as the events of a stream. */
export const responseEvents = (response, ending = 'completed') => [
  { type: 'response.created', response: { id: response.id, tool_usage: { web_search: { num_requests: 0 } } } },
  ...(response.output ?? []).map((item) => ({ type: 'response.output_item.done', item })),
  { type: `response.${ending}`, response },
];
