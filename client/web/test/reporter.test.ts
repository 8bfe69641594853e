import assert from "node:assert/strict";
import { type TestContext, test } from "node:test";
import type { Device, DeviceOptions } from "../src/index.js";
import { transaction } from "../src/state.js";
import { clock, offline, Server, settle } from "./server.js";

const HOURS = 1e7;

type Story = (server: Server, device: Device, buy: () => Promise<void>) => Promise<void>;

/** A device that has enrolled and sent its first report, on a clock that the test moves. */
async function enrolled(t: TestContext, spec = {}, options: Partial<DeviceOptions> = {}) {
  const time = clock(t);
  const server = new Server(spec);
  const device = server.tab(options);
  const pass = async (milliseconds: number) => {
    time.tick(milliseconds);
    await settle();
  };
  await device.enrol("shop");
  await pass(1);
  const total = () => server.total;
  return { server, device, pass, total, time };
}

test("a device reports when it enrols, and a record causes no traffic", async (t) => {
  const { server, device, pass } = await enrolled(t);
  device.record("shop", { x: 1 });
  await pass(HOURS);
  assert.deepEqual(server.versions, [1]);
  assert.deepEqual(device.progress("shop"), { state: "reported", final: false });
});

test("a report is with the browser before anything is awaited, without cookie or referrer", async (t) => {
  const { server, device } = await enrolled(t);
  void device.report("shop");
  const { credentials, referrerPolicy } = server.reports[1]?.init ?? {};
  assert.deepEqual([credentials, referrerPolicy], ["omit", "no-referrer"]);
  await settle();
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
  await device.close();
  await pass(5_000);
  assert.equal(server.reports.length, 4);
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
  assert.deepEqual([await sentAfter(1_200), await sentAfter(HOURS)], [4, 4]);
  assert.deepEqual([server.held, server.errors], [4, []]);
});

test("a server that does not know the device is not retried, nor joined anew", async (t) => {
  const { server, device, pass } = await enrolled(t);
  server.trouble = async () => Response.json({ code: "unauthenticated" }, { status: 401 });
  await assert.rejects(device.report("shop"), { code: "access-denied", message: /forget\("shop"/ });
  await pass(HOURS);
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
  await pass(HOURS);
  assert.equal(server.reports.length, 2);
  const { shelf } = server.storage;
  const kept = [await transaction(server.storage, JSON.stringify), ...shelf.keys()];
  assert.doesNotMatch(kept.join(), /record\//);
});

test("a site that clears localStorage loses neither values nor version", async (t) => {
  const { server, device, pass, total } = await enrolled(t);
  device.record("shop", { x: 3 });
  await device.close();
  server.clearShelf();
  await server.tab().enrol("shop");
  await settle();
  await pass(1);
  assert.deepEqual([server.versions, total()], [[1, 2, 3], 3]);
});

// Each runs once with a purchase and once without. The server must see the same.
for (const [name, story] of Object.entries<Story>({
  async "a report fails, and the shelf is then cleared"(server, device, buy) {
    server.trouble = offline;
    await device.report("shop").catch(() => {});
    await buy();
    server.clearShelf();
  },
  async "the shelf is cleared, and no backup could be made"(server, device, buy) {
    server.storage.backUp = async () => {};
    await device.report("shop");
    server.clearShelf();
    await buy();
  },
  async "another tab has reported meanwhile"(server, device, buy) {
    server.storage.backUp = async () => {};
    const other = server.tab();
    await other.resume("shop");
    await other.close();
    await buy();
    server.clearShelf();
    await device.report("shop");
  },
})) {
  test(`version numbers do not tell of a purchase when ${name}`, async (t) => {
    const seen = [];
    for (const buys of [true, false]) {
      const { server, device, time } = await enrolled(t);
      await story(server, device, () => (buys && device.record("shop", { x: 1 })) || settle());
      server.trouble = undefined;
      const next = server.tab();
      await next.resume("shop");
      await settle();
      await next.report("shop");
      await settle();
      seen.push(server.versions);
      time.uninstall();
    }
    assert.deepEqual(seen[0], seen[1]);
  });
}

test("a record reads and writes as much whatever the spec's size and the values", async (t) => {
  const work = [];
  for (const [padding, x] of [
    [0, 0],
    [20_000, 7],
  ] as const) {
    const { server, device } = await enrolled(t, { analysis: " ".repeat(padding) });
    const parse = t.mock.method(JSON, "parse");
    const update = t.mock.method(server.storage, "update");
    device.record("shop", { x });
    await settle();
    work.push(parse.mock.calls.map(({ arguments: [text] }) => text.length));
    assert.equal(update.mock.callCount(), 0);
    t.mock.reset();
  }
  assert.deepEqual(work[0], work[1]);
});

test("what format 2 backed up inside the state is restored, and then kept apart", async (t) => {
  const { server, device, pass, total } = await enrolled(t);
  const { backUp, ...released } = server.storage;
  const old = server.tab({ storage: released });
  await old.resume("shop");
  old.record("shop", { x: 3 });
  await Promise.all([old.close(), settle()]);
  const inState = async () => /record\//.test(await transaction(server.storage, JSON.stringify));
  assert.ok(await inState());
  server.clearShelf();
  await server.tab().resume("shop");
  await pass(1);
  assert.deepEqual([total(), await inState()], [3, false]);
  await device.close();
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
  await pass(HOURS);
  await device.report("shop");
  assert.deepEqual([server.errors, server.versions, total()], [[], [1, 2], 3]);
  assert.equal(new Set(server.reports.map(({ bytes }) => bytes.length)).size, 1);
});
