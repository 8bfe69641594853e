// What has changed between two pages of a visit: the storage, the clock, the consent or the server.
// promises.test.ts generates such stories; these are the shortest of each kind.

import assert from "node:assert/strict";
import { type TestContext, test } from "node:test";
import { browserStorage } from "../src/browser-storage.js";
import { mountDisk } from "./model/profile.js";
import { clock, OPEN, Server, settle, TRUSTEE } from "./server.js";

const never = () => new Promise<never>(() => {});
const denied = async () => Response.json({ code: "unauthenticated" }, { status: 401 });

test("a page that resumed before the visitor enrolled keeps what it records afterwards", async () => {
  const server = new Server();
  const older = server.tab();
  assert.equal(await older.resume("test"), null);
  await server.tab().enrol("test");
  older.record("test", { x: 1 });
  assert.deepEqual([(await older.report("test")).state, server.total], ["reported", 1]);
  await settle();
});

test("a page that only resumes finishes an enrolment, with the first page's token", async (t) => {
  const [time, server, tokens] = [clock(t), new Server(), [] as unknown[]];
  const first = server.tab({ fetch: never });
  first.arm("test", { rollout: OPEN, token: "key" });
  first.record("test", { x: 1 });
  await settle();
  const fetch: typeof server.fetch = (url, init) => {
    tokens.push(new Headers(init?.headers).get("authorization"));
    return server.fetch(url, init);
  };
  await server.tab({ fetch }).resume("test");
  await time.tickAsync(10);
  await settle();
  await time.tickAsync(10);
  assert.deepEqual([tokens[0], server.versions, server.total], ["Bearer key", [1], 1]);
  assert.doesNotMatch([...server.storage.shelf.keys()].join(), /pending/);
});

test("a page that times out keeps the arm that another tab has shown meanwhile", async (t) => {
  const [time, server] = [clock(t), new Server()];
  const waiting = server.tab({ fetch: never }).enrol("test", { fallback: "plain" });
  await settle();
  assert.equal(server.tab({ fetch: never }).arm("test", { rollout: OPEN }), "b");
  time.tick(3_000);
  assert.deepEqual([await waiting, server.tab({ fetch: never }).arm("test")], ["b", "b"]);
  await settle();
});

test("a restored state whose version ties with the server's sends the next at once", async (t) => {
  clock(t);
  const server = new Server();
  const device = server.tab();
  await device.enrol("test");
  server.newer.report = () => [Number(server.reports.length !== 2)];
  assert.deepEqual([(await device.report("test")).state, server.versions], ["reported", [1, 2]]);
  assert.deepEqual([(await device.report("test")).state, server.versions.length], ["waiting", 4]);
});

async function withWindow(t: TestContext) {
  const [time, server] = [clock(t), new Server({ waves: { window_seconds: 60 } })];
  server.newer.report = () => [0, [60 - performance.now() / 1000]];
  const device = server.tab();
  await device.enrol("test");
  await device.report("test");
  return { time, server, device };
}

test("a clock that is put forward closes no window, on an open page or the next", async (t) => {
  const { time, server, device } = await withWindow(t);
  time.setSystemTime(2e12);
  device.record("test", { x: 1 });
  assert.equal(server.total, 1);
  const next = server.tab();
  await next.resume("test");
  next.record("test", { x: 2 });
  assert.equal(server.total, 1);
  await next.report("test");
  assert.deepEqual([server.total, server.versions], [3, [1, 2, 3]]);
});

test("a clock that is put back does not reopen the window", async (t) => {
  const { time, server, device } = await withWindow(t);
  time.tick(61_000);
  await settle();
  time.setSystemTime(1e11);
  const next = server.tab();
  await next.resume("test");
  for (const page of [device, next]) page.record("test", { x: 1 });
  await next.report("test");
  assert.equal(server.total, undefined);
});

test("a visitor whom the page's old rollout keeps out joins after a ramp, and sees one arm", async () => {
  const [server, changes, rollout] = [new Server(), [] as string[], { ...OPEN, traffic: 0 }];
  server.rollout = rollout;
  assert.deepEqual([await server.tab().enrol("test", { rollout }), server.wanted], ["a", []]);
  server.rollout = OPEN;
  const device = server.tab({ onChange: (_, arm) => changes.push(arm) });
  assert.equal(device.arm("test", { rollout }), undefined);
  await settle();
  assert.deepEqual([changes, server.credentials.size], [["b"], 1]);
  await device.close();
});

test("with confirmAfterMs, a returning visitor is never given a stopped arm", async (t) => {
  const [time, server, options] = [clock(t), new Server(), { confirmAfterMs: 10_000 }];
  const first = server.tab();
  await first.enrol("test", options);
  assert.equal(server.tab({ fetch: never }).arm("test", options), "b");
  await first.close();
  time.tick(10_000);
  const unanswered = server.tab({ fetch: never }).enrol("test", options);
  time.tick(3_000);
  assert.equal(await unanswered, "b");
  server.rollout = { ...OPEN, show: "a" };
  const device = server.tab();
  assert.equal(device.arm("test", options), undefined);
  assert.equal(await device.enrol("test", options), "a");
});

test("an opt-out and an opt-in reach the open page", async () => {
  const [server, changes] = [new Server(), [] as string[]];
  const device = server.tab({ onChange: (name, arm) => changes.push(`${name} ${arm}`) });
  await device.enrol("test", { fallback: "plain" });
  await device.optOut();
  assert.equal(device.arm("other", { fallback: "plain" }), "plain");
  await device.optIn();
  await settle();
  assert.deepEqual(changes, ["test plain", "other b"]);
  await device.close();
});

test("a person who reinstalls sees their own arm, and is neither charged nor reported", async () => {
  const server = new Server();
  server.newer.enrol = [undefined, 1];
  const device = server.tab();
  assert.equal(await device.enrol("test", { token: "signed" }), "b");
  device.record("test", { x: 1 });
  await device.close();
  assert.equal(server.tab().arm("test"), "b");
  const { state } = device.progress("test");
  assert.deepEqual([state, server.reports, (await device.spent()).epsilon], ["left-out", [], 0]);
  await settle();
});

for (const [maxEpsilon, arm, spent] of [
  [0.2, "b", 0.2],
  [0.19, "plain", 0.1],
] as const) {
  test(`a name that is created again is joined only within the policy: ε ≤ ${maxEpsilon}`, async () => {
    const server = new Server();
    const tab = () => server.tab({ policy: { trustees: [TRUSTEE], maxEpsilon } });
    server.newer.enrol = [undefined, 0, [1]];
    const first = tab();
    await first.enrol("test");
    first.record("test", { x: 1 });
    await first.close();
    [server.rollout, server.newer.enrol] = [{ ...OPEN, created_at: 2 }, [undefined, 0, [2]]];
    const device = tab();
    device.arm("test", { fallback: "plain" });
    await settle();
    const seen = [device.arm("test"), (await device.spent()).epsilon, server.credentials.size];
    assert.deepEqual([...seen, server.total], [arm, spent, 2, undefined]);
    await device.close();
  });
}

test("an enrolment with no `created_at` gives way once the server disowns it", async () => {
  const server = new Server();
  const device = server.tab();
  await device.enrol("test");
  server.rollout = OPEN;
  server.trouble = () => {
    server.trouble = undefined;
    return denied();
  };
  await assert.rejects(device.report("test"), { code: "access-denied" });
  await settle();
  assert.equal(server.credentials.size, 2);
  await device.close();
});

test("a rollout of an earlier experiment of the name stops nothing", async (t) => {
  clock(t); // so that no report goes out, whose answer would tell of the stand-in's stop
  const server = new Server();
  server.newer.enrol = [undefined, 0, [2]];
  await server.tab().enrol("test");
  server.rollout = { ...OPEN, show: "a", created_at: 1 };
  const device = server.tab();
  device.arm("test", { rollout: server.rollout });
  await settle();
  assert.equal(device.arm("test"), "b");
});

// Last, as it leaves a page's globals behind.
test("after localStorage is cleared, a member is not given a guessed arm", async () => {
  mountDisk();
  const [server, rollout] = [new Server(), { ...OPEN, weights: [1, 1e-12] }];
  const lifecycle = { inView: () => true, watch: () => () => {} };
  const first = server.tab({ storage: browserStorage(), lifecycle });
  await first.enrol("test");
  await first.close();
  await settle();
  localStorage.clear();
  const device = server.tab({ storage: browserStorage(), lifecycle });
  assert.equal(device.arm("test", { rollout }), undefined);
  assert.equal(await device.enrol("test", { rollout }), "b");
});
