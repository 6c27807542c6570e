// The harness for end-to-end tests: the built Worker on bare workerd, a real origin, real clients.
// Run a topic or a file with `npm test -- NAME`. WEIR_NO_BUILD=1 takes build/ as it is; WEIR_TEST_LOG=1 shows
// what the Worker prints.
//
//   const weir = await startWeir({ policy: `version = 1 ...` });     // at the top of a file, or inside a test
//   test('the third request is refused', async () => {
//     const acme = await weir.account({ limits: { rpm: 2 } });       // a new account for each test keeps them apart
//     assert.deepEqual(tally(await times(3, () => acme.chat())), { 200: 2, 429: 1 });
//   });
//
// All that a file starts is stopped after its last known test, so put every top-level `await` before the first test.
// Inside a test, pass `t` to have it stopped when that test ends.
//
// startWeir({ ... }), all optional
//   policy          TOML text or bytes, or a path from the project's root; by default policy.toml
//   origin          a handler (see startOrigin), a started origin, or { url }; by default the demo
//   env             variables, added to SECRETS and WEIR_ORIGIN_URL; `undefined` unsets one
//   edges: 2        more edge isolates on the same actors      driver: true     a Worker whose aborts reach weir
//   edgePolicy      the policy of every edge but the first, in whose isolate the actors run
//   releases        for each edge, the folder of an earlier release's code, or undefined for today's
//   originBinding   the origin as the service binding ORIGIN   analytics: true  an ANALYTICS binding
//   entry           a module to run in place of workers/edge.js
//   state           a folder to keep the data in               adminPath        if the policy moves it
//
// weir, which is also a client with no key
//   url, origin, state, adminToken
//   account({ id, grant, purchase, key: { ...key's fields }, ...account's fields })   a client with `id` and `keyId`
//   key(accountId, fields), client(key)                         a client with one more key; with any key
//   admin.get | put | post | patch | delete('/accounts/…', body)   the reply's JSON; throws unless it is a 2xx
//   admin.send(method, path, body)                              the Response, whatever its status
//   logs, output, dataPoints                                    JSON log lines; all lines as text; analytics
//   await logOf(reply), errorOf(reply)                          the request's own log line; its error line
//   kill(), restart({ policy, env, origin }), stop()            kill -9; that and a start on the same state and port
//   actor.crash()                                               drops every Account from memory, as a deploy does
//   actor.loseAlarm(objectName)                                 deletes its alarm behind its back
//   actor.counts(), actor.commands()                            { rowsWritten, alarmWrites, commands }; their texts
//   actor.sql(objectName, query, ...values)                     rows from an Account's database
//   upstreamActor.crash(), .commands(), and the faults below     the same for every Upstream
//   edges[n].lookups(), edges[n].memory()                       [{ name, locationHint }] of stubs; memoryUse()
//   edges[n].setClock({ offset, isFrozen })                     moves or stops that isolate's Date.now
// A test of a short window or an expiry takes `await stopClock(weir, { t })` from windows.js, and moves time itself.
//
// Faults: `weir.actor` breaks every Account; `weir.edges[n].link` breaks one edge's calls, so `link.hang()` is a dead
// edge. Await each. A rule is { match: /command text/, times: 1, error: { overloaded: true } }, all optional.
// The edge tries a failed call three times, unless the error is `overloaded`.
//   fail(rule)   hang(rule)   delay(millis, rule)   repeat(rule), delivers twice   loseReply(rule), applies and throws
//   heal()       ends the fault; calls that hung now go through, late
//
// A client. A plain object as the body is sent as JSON; `init` is fetch's.
//   get(path, init), post(path, body, init), delete(path, init), send(method, path, body, init), chat(fields, init)
//                                 give { status, ok, headers, text, bytes, json, error }
//   fetch(path, init)             the unread Response, for streams; read(response) reads it
//   limits()                      the JSON of /v1/auth/limits
//   via(weir.edges[1]), via(weir.driver)   the same key by another way; give the driver `init.signal` to abort
//   await openai(options), anthropic(options), gemini()   the official SDKs, with retries off
//   connect(path, { headers, protocols }), or connect(url, …) with no key: a `ws` socket with `frames`, `events`,
//                                 await next(type), await closed() → { code, reason }. A refusal rejects with
//                                 `status` and `json`.
//
// startOrigin(handler = demo, { t, onSocket, onUpgrade }); all three can be assigned later
//   handler(request, reply)       request: { method, url, path, query, headers, body, json }; reply: node:http's.
//                                 Answer with demo(request, reply), sendJson(reply, body, status, headers) or
//                                 sendChunks(request, reply, chunks); reply.destroy() breaks off.
//   onSocket(socket, request)     by default OpenAI's realtime events, `session.created` first; other frames echo
//   onUpgrade(request)            may wait, or return a status to refuse with
//   requests                      each also has `closed`, `aborted` and, from the demo, `usage`: { input, output }
//   sockets, active, peak, await received(count), reset(), stop()
//   hold(), held, release(count)  keeps requests unanswered; release() with no count lets all go and stops holding
// The demo answers ANSWER at a token a word, and obeys the headers x-demo-delay and x-demo-interval (milliseconds).
//
// until(check, timeout = 10_000) polls for a truthy result; times(count, call) runs calls at once; tally(replies).
export { event, sendChunks, sendJson } from '../../cli/demo/http.js';
export { formOf, silentWav } from '../../cli/demo/media.js';
export { ANSWER } from '../../cli/demo/model.js';
export { demo } from '../../cli/demo/origin.js';
export { chatBody, read } from './client.js';
export { startOrigin } from './origin.js';
export { connect } from './socket.js';
export { sleep, tally, times, until } from './wait.js';
export { SECRETS, startWeir } from './weir.js';
