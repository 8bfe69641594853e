import assert from "node:assert/strict";
import { type TestContext, test } from "node:test";
import type { DeviceOptions } from "../src/index.js";
import { Journal } from "../src/journal.js";
import { transaction } from "../src/state.js";
import { offline, Server, settle } from "./server.js";

/** A device that has enrolled and sent its first report, on a clock that the test moves. */
async function enrolled(t: TestContext, spec = {}, options: Partial<DeviceOptions> = {}) {
  t.mock.timers.enable({ apis: ["setTimeout", "Date"], now: 1e12 });
  const server = new Server(spec);
  const device = server.tab(options);
  const pass = async (milliseconds: number) => {
    t.mock.timers.tick(milliseconds);
    await settle();
  };
  await device.enrol("shop");
  await pass(1);
  const name = await transaction(server.storage, (state) => state.enrolments[0]?.journal ?? "");
  const total = () => new Journal(server.storage.shelf, name).nextVersion().values.get("x\tsum");
  return { server, device, pass, total };
}

test("a device reports when it enrols, and a record causes no traffic", async (t) => {
  const { server, device, pass } = await enrolled(t);
  device.record("shop", { x: 1 });
  await pass(1e9);
  assert.deepEqual(server.versions, [1]);
  assert.deepEqual(device.progress("shop"), { state: "reported", final: false });
});

test("a report is with the browser before anything is awaited, without cookie or referrer", async (t) => {
  const { server, device } = await enrolled(t);
  void device.report("shop");
  const { credentials, referrerPolicy } = server.reports[1]?.init ?? {};
  assert.deepEqual([credentials, referrerPolicy], ["omit", "no-referrer"]);
});

test("versions have one size and id, and nothing else in common, changed or not", async (t) => {
  const { server, device, pass } = await enrolled(t, {}, { reportEveryMs: 5_000 });
  await pass(5_000);
  device.record("shop", { x: 9 });
  await pass(5_000);
  assert.deepEqual(server.versions, [1, 2, 3]);
  const blocks = server.reports.flatMap(({ bytes }) => {
    assert.equal(bytes.length, 992);
    return Buffer.from(bytes).toString("hex").match(/.{32}/g) ?? [];
  });
  assert.equal(new Set(blocks).size, blocks.length - 2);
  device.close();
  await pass(5_000);
  assert.equal(server.reports.length, 3);
});

test("a failed report is retried at growing intervals, until one arrives", async (t) => {
  const { server, device, pass } = await enrolled(t);
  server.trouble = offline;
  await assert.rejects(device.report("shop"), { code: "unavailable" });
  const sentAfter = async (milliseconds: number) => {
    await pass(milliseconds);
    return server.reports.length;
  };
  assert.deepEqual([await sentAfter(700), await sentAfter(600), await sentAfter(1_400)], [2, 3, 3]);
  server.trouble = undefined;
  assert.deepEqual([await sentAfter(1_200), await sentAfter(1e9)], [4, 4]);
  assert.deepEqual([server.held, server.errors], [4, []]);
});

test("a server that does not know the device is not retried, nor joined anew", async (t) => {
  const { server, device, pass } = await enrolled(t);
  server.trouble = async () => Response.json({ code: "unauthenticated" }, { status: 401 });
  await assert.rejects(device.report("shop"), { code: "access-denied", message: /forget\("shop"/ });
  await pass(1e9);
  assert.deepEqual([server.reports.length, server.credentials.size], [2, 1]);
});

test("storage that was set back catches up with the server's version", async (t) => {
  const { server, device, pass } = await enrolled(t);
  server.held = 40;
  await device.report("shop");
  await pass(1_300);
  assert.deepEqual(server.versions, [1, 2, 41]);
});

test("the window's end freezes the values, and brings a report", async (t) => {
  const { server, device, pass, total } = await enrolled(t, { waves: { window_seconds: 60 } });
  await pass(59_000);
  device.record("shop", { x: 1 });
  await pass(1_000);
  device.record("shop", { x: 2 });
  assert.deepEqual([server.versions, total()], [[1, 2], 1]);
});

test("after a final answer the values are erased, and no tab sends again", async (t) => {
  const { server, device, pass } = await enrolled(t);
  device.record("shop", { x: 7.25 });
  server.final = true;
  assert.deepEqual(await device.report("shop"), { state: "reported", final: true });
  assert.equal(await server.tab().enrol("shop"), "b");
  await pass(1e9);
  assert.equal(server.reports.length, 2);
  const { shelf } = server.storage;
  const kept = [await transaction(server.storage, JSON.stringify), ...shelf.keys()];
  assert.doesNotMatch(kept.join(), /record\//);
});

test("a site that clears localStorage loses neither values nor version", async (t) => {
  const { server, device, pass, total } = await enrolled(t);
  device.record("shop", { x: 3 });
  await settle();
  device.close();
  (server.storage.shelf as Map<string, string>).clear();
  await server.tab().enrol("shop");
  await pass(1);
  assert.deepEqual([server.versions, total()], [[1, 2], 3]);
});

test("forgetting in one tab silences the others", async (t) => {
  const { server, device, total } = await enrolled(t);
  device.record("shop", { x: 3 });
  await server.tab().forget("shop");
  await device.report("shop");
  assert.deepEqual([server.versions, total()], [[1], undefined]);
});

test("no spec can make a record throw, call the page back or change its traffic", async (t) => {
  const segments = [{ name: "plan", values: ["pro"] }];
  const { server, device, pass, total } = await enrolled(t, { segments });
  const warned = t.mock.method(console, "warn", () => {});
  for (const [experiment, values, message] of [
    ["shop", { x: 1, y: 1 }, /no value called "y". It has "x", "plan"/],
    ["shop", { x: "1" }, /"x" takes a number/],
    ["shop", { x: undefined }, /not undefined/],
    ["shop", { x: 2, plan: 0 }, /"plan" takes text/],
    ["shop", new Map([["x", 1]]), /by column/],
    ["still enrolling", { x: 1 }, /has not joined/],
  ] as const) {
    device.record(experiment, values as never);
    assert.match(warned.mock.calls.at(-1)?.arguments[0], message);
  }
  await pass(1e9);
  await device.report("shop");
  assert.deepEqual([server.errors, server.versions, total()], [[], [1, 2], 3]);
  assert.equal(new Set(server.reports.map(({ bytes }) => bytes.length)).size, 1);
});
