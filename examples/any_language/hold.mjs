// Holds a bay while a job runs, renews it, and gives it back. It needs Node 18 or later.
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";

const api = process.env.API ?? "http://127.0.0.1:7472";

// Retries while the broker is away. The key keeps a retried POST from taking a second bay.
async function send(method, path, body, until) {
  const headers = { "Content-Type": "application/json", "Idempotency-Key": randomUUID() };
  for (;;) {
    const signal = AbortSignal.timeout(Math.max(Math.ceil(until - performance.now()), 0));
    const request = { method, headers, signal, body: body && JSON.stringify(body) };
    const reply = await fetch(api + path, request).catch(() => null);
    if (reply?.ok) return reply.status === 204 ? null : reply.json();
    if (reply && ![409, 503].includes(reply.status)) throw new Error((await reply.json()).detail);
    if (performance.now() >= until) throw new Error("no broker answered in time");
    await sleep(200);
  }
}

const wanted = { amounts: { bay: 1 }, agent: "van-7", wait: 30 };
let hold = await send("POST", "/v1/pools/garage/holds", wanted, performance.now() + 35_000);
console.log("parked, with fencing token", hold.token);

let asked = performance.now();
for (let step = 1; step <= 3 && !hold.recalled; step++) {
  await sleep(100); // A step of the job. Renew when a third of expires_in has passed, or sooner.
  const until = asked + hold.expires_in * 1000;
  asked = performance.now();
  hold = await send("PUT", `/v1/holds/${hold.id}`, undefined, until);
  console.log("renewed after step", step);
}

await send("DELETE", `/v1/holds/${hold.id}`, undefined, asked + hold.expires_in * 1000);
console.log("left");
