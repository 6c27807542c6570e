// Calls weir through a service binding, where an abort reaches it even before the reply's headers. Runs on workerd.

const aborted = new Set();

export default {
  async fetch(request, env) {
    const id = request.headers.get('x-driver-call');
    if (request.headers.has('x-driver-abort')) {
      aborted.add(id);
      return new Response(null, { status: 204 });
    }
    const controller = new AbortController();
    // Polls, because one request may not touch another's controller. The timer ends with the request.
    setInterval(() => aborted.delete(id) && controller.abort(), 10);
    const call = new Request(request, { signal: controller.signal, redirect: 'manual' });
    call.headers.delete('x-driver-call');
    try {
      return await env.WEIR.fetch(call, { signal: controller.signal });
    } catch (error) {
      if (controller.signal.aborted) return new Response(null, { status: 499 });
      throw error;
    }
  },
};
