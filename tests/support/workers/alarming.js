// weir, which logs an alarm that is set for no later than the one that is ringing, and rings one on request.
import worker, * as edge from './edge.js';

export { Control, Directory, Upstream } from './edge.js';

export class Account extends edge.Account {
  #ringing = 0;

  constructor(ctx, env) {
    super(ctx, env);
    const setAlarm = ctx.storage.setAlarm.bind(ctx.storage);
    ctx.storage.setAlarm = (time) => {
      if (time <= this.#ringing) console.log(JSON.stringify({ unsafe_alarm: ctx.id.name }));
      return setAlarm(time);
    };
  }

  async alarm(info) {
    this.#ringing = info.scheduledTime;
    await super.alarm(info).finally(() => (this.#ringing = 0));
  }

  async testRing(retryCount) {
    const [{ status }] = await Promise.allSettled([this.alarm({ scheduledTime: Date.now(), retryCount })]);
    return { status, alarm: await this.ctx.storage.getAlarm() };
  }
}

export default {
  async fetch(request, env, context) {
    if (new URL(request.url).pathname !== '/ring') return worker.fetch(request, env, context);
    const { account, retryCount } = await request.json();
    return Response.json(await env.ACCOUNT.getByName(account).testRing(retryCount));
  },
};
