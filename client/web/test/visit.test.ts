// No purchase is lost, and no visitor sees two arms.

import assert from "node:assert/strict";
import { test } from "node:test";
import { memoryStorage } from "../src/index.js";
import { clock, OPEN, offline, Server, settle } from "./server.js";

const never = () => new Promise<never>(() => {});

test("a record counts though it comes before the call of enrol, or before its answer", async (t) => {
  t.mock.method(console, "warn", () => {});
  const server = new Server();
  const device = server.tab();
  device.record("test", { x: 1 });
  assert.deepEqual([...server.storage.shelf.keys()], []);
  const enrolled = device.enrol("test");
  device.record("test", { x: 2n });
  device.record("test", { x: Number.NaN });
  await enrolled;
  assert.equal(server.total, 3);
});

for (const [name, peek] of [
  ["at once", undefined],
  ["only under its lock", () => undefined],
] as const) {
  test(`a record counts before resume has answered, where the state is read ${name}`, async () => {
    const server = new Server();
    await server.tab().enrol("test");
    const device = server.tab({ storage: { ...server.storage, ...(peek && { peek }) } });
    const resumed = device.resume("test");
    device.record("test", { x: 1 });
    assert.deepEqual([await resumed, server.total], ["b", 1]);
    await settle();
  });
}

test("a record outlives a page that closes before the server has answered", async (t) => {
  clock(t);
  const server = new Server();
  const first = server.tab({ fetch: never });
  assert.equal(first.arm("test", { rollout: OPEN }), "b");
  first.record("test", { x: 1 });
  await settle();
  const second = server.tab();
  assert.equal(await second.resume("test"), null);
  second.record("test", { x: 2 });
  await Promise.all([server.tab().enrol("test"), server.tab().enrol("test"), settle()]);
  assert.equal(server.total, 3);
});

test("what is recorded outside the experiment does not count when the visitor joins", async () => {
  const server = new Server();
  const device = server.tab();
  const resumed = device.resume("test");
  device.record("test", { x: 1 });
  await resumed;
  device.record("test", { x: 1 });
  server.trouble = offline;
  await device.enrol("test", { fallback: "a" });
  device.record("test", { x: 1 });
  server.trouble = undefined;
  assert.deepEqual([await device.enrol("test"), server.total], ["b", undefined]);
  await device.close();
  await settle();
});

test("closing sends a last report that can outlive the page", async () => {
  const server = new Server();
  const device = server.tab();
  await device.enrol("test");
  await device.close();
  await device.close();
  assert.deepEqual(
    server.reports.map(({ init }) => init.keepalive),
    [true],
  );
});

test("a device that is closed while it enrols gives the true arm, reports, and can go on", async () => {
  const server = new Server();
  const device = server.tab();
  const first = device.enrol("test", { fallback: "a" });
  void device.close();
  assert.equal(await first, "b");
  await settle();
  assert.deepEqual(server.versions, [1]);
  assert.equal(await device.enrol("test", { fallback: "a" }), "b");
  await device.close();
  assert.deepEqual([server.versions, server.errors], [[1, 2], []]);
});

test("a report that the page has no room to keep alive goes as a plain request", async () => {
  const server = new Server();
  const device = server.tab();
  await device.enrol("test");
  server.trouble = () => {
    server.trouble = undefined;
    return offline();
  };
  await device.close();
  assert.deepEqual(
    [server.reports.map(({ init }) => init.keepalive), server.held],
    [[true, false], 1],
  );
});

test("when an outside flag changes, every page gives the first arm and counts in it", async () => {
  const server = new Server();
  await server.tab().enrol("test", { arm: "b" });
  for (const device of [
    server.tab(),
    server.tab({ storage: { ...server.storage, peek: () => undefined } }),
  ]) {
    assert.equal(await device.enrol("test", { arm: "a", fallback: "a" }), "b");
    device.record("test", { x: 1 });
  }
  assert.deepEqual(
    [server.total, server.errors.map(({ code }) => code)],
    [2, ["conflict", "conflict"]],
  );
});

test("a visitor whose enrolment timed out keeps the fallback, and is not counted", async () => {
  const server = new Server();
  const answer = server.hold();
  assert.equal(await server.tab({ timeoutMs: 20 }).enrol("test", { fallback: "a" }), "a");
  answer();
  await settle();
  const next = server.tab();
  assert.equal(server.tab().arm("test", { rollout: OPEN }), "a");
  assert.equal(await next.enrol("test", { fallback: "a" }), "a");
  next.record("test", { x: 1 });
  await next.close();
  assert.deepEqual([server.reports, (await next.spent()).epsilon], [[], 0]);
  server.rollout = { ...OPEN, show: "b" };
  await server.tab().enrol("test");
  await settle();
  assert.equal(server.tab().arm("test"), "b");
});

test("a returning visitor has their arm at once, even if the locked storage is lost", async (t) => {
  t.mock.method(console, "warn", () => {});
  const server = new Server();
  await server.tab().enrol("test");
  const lost = () => Promise.reject(new Error("Connection to Indexed Database server lost"));
  const device = server.tab({ storage: { ...server.storage, update: lost, backUp: lost } });
  assert.equal(device.arm("test", { fallback: "a" }), "b");
  device.record("test", { x: 1 });
  assert.equal(await device.enrol("test", { fallback: "a" }), "b");
  assert.deepEqual([(await device.report("test")).state, server.total], ["reported", 1]);
});

test("a new visitor's arm is the rule's at once, and the same on every page", async (t) => {
  clock(t);
  const rollout = { ...OPEN, weights: [1, 1] };
  const shown = new Set();
  // False alarms: all forty alike, one in 500 billion.
  for (let visitor = 0; visitor < 40; visitor++) {
    const [server, storage] = [new Server(), memoryStorage()];
    const page = () => server.tab({ storage, fetch: never }).arm("test", { rollout });
    const [first, second] = [page(), page()];
    await settle();
    assert.deepEqual([second, page()], [first, first]);
    shown.add(first);
    await settle();
  }
  assert.deepEqual([...shown].sort(), ["a", "b"]);
});

test("without the rollout a new visitor has no arm yet, and the page is told of it once", async () => {
  const [server, changes] = [new Server(), [] as string[]];
  const device = server.tab({ onChange: (_, arm) => changes.push(arm) });
  assert.deepEqual([device.arm("test"), device.arm("test")], [undefined, undefined]);
  await settle();
  assert.deepEqual([changes, device.arm("test"), server.credentials.size], [["b"], "b", 1]);
});

test("a forced arm is shown, and nothing is stored, sent or charged", async () => {
  const server = new Server();
  const device = server.tab({ force: { test: "a", other: null }, fetch: () => assert.fail() });
  const given = [device.arm("test"), await device.enrol("test"), await device.resume("test")];
  device.record("test", { x: 1 });
  assert.deepEqual(given, ["a", "a", "a"]);
  assert.equal((await device.report("test")).state, "left-out");
  assert.deepEqual([server.storage.peek?.(), [...server.storage.shelf.keys()]], ["", []]);
  assert.equal(await device.resume("other"), null);
});
