import assert from "node:assert/strict";
import { test } from "node:test";
import { memoryStorage } from "../src/index.js";
import { armByRule, armIfKeptOut } from "../src/rollout.js";
import { clock, OPEN, offline, Server, settle } from "./server.js";

const STOPPED = { ...OPEN, show: "a", enrolling: false };

const refuse = async () => Response.json({ code: "failed_precondition" }, { status: 400 });
const records = ({ storage }: Server) =>
  [...storage.shelf.keys()].filter((key) => key.includes("/record/")).length;

test("the rule gives what the server's does", () => {
  const rollout = { ...OPEN, arms: ["a", "b", "c"], weights: [0.2, 0.3, 0.5], traffic: 0.6 };
  const shown = Array.from({ length: 40 }, (_, i) =>
    armIfKeptOut(rollout, `device ${i}`) ? "-" : armByRule(rollout, `device ${i}`),
  );
  assert.equal(shown.join(""), "-aa-bc-c----ca-cc-ccc-cbccaa--acbc--bca-"); // as in tests/aggregator/test_rollout.py
});

test("an open page follows a stop on its timer, also once its part is over", async (t) => {
  const time = clock(t);
  const [server, changes] = [new Server(), [] as string[]];
  const device = server.tab({ onChange: (name, arm) => changes.push(`${name} ${arm}`) });
  server.final = true;
  assert.equal(await device.enrol("test"), "b");
  assert.equal((await device.report("test")).final, true);
  for (const show of ["a", "a", "no such arm", "b"]) {
    server.rollout = { ...STOPPED, show };
    time.tick(30_000);
    await settle();
  }
  assert.deepEqual(changes, ["test a", "test b"]);
});

test("a stop freezes the values in every tab, and holds offline", async () => {
  const server = new Server();
  const [one, other] = [server.tab(), server.tab()];
  await one.enrol("test");
  await other.resume("test");
  one.record("test", { x: 1 });
  server.rollout = STOPPED;
  await one.report("test");
  other.record("test", { x: 1 });
  assert.equal(records(server), 1);
  assert.equal(await server.tab({ fetch: offline }).enrol("test"), "a");
});

test("a visitor who is not admitted, or comes after a stop, is told what to show", async () => {
  const server = new Server();
  server.trouble = refuse;
  for (const [rollout, arm] of [
    [{ ...OPEN, traffic: 0 }, "a"],
    [{ ...STOPPED, show: "b" }, "b"],
  ] as const) {
    server.rollout = rollout;
    const device = server.tab();
    assert.equal(await device.enrol("test"), arm);
    device.record("test", { x: 1 });
    assert.equal(device.progress("test").state, "left-out");
  }
  assert.deepEqual([server.errors, records(server)], [[], 0]);
  server.rollout = { ...OPEN, enrolling: false };
  await assert.rejects(server.tab({ storage: memoryStorage() }).enrol("test"), {
    code: "out-of-step",
  });
});

test("with the rollout in the page, the arm needs no reply and early values are kept", async () => {
  const server = new Server();
  const device = server.tab();
  const reply = server.hold();
  assert.equal(await device.enrol("test", { rollout: OPEN }), "b");
  device.record("test", { x: 1 });
  assert.deepEqual([device.progress("test").state, server.total], ["waiting", undefined]);
  reply();
  await settle();
  assert.deepEqual([server.total, records(server)], [1, 1]);
  await assert.rejects(device.enrol("other", { rollout: OPEN }), { code: "invalid-input" });
});

test("a rollout that is out of date is named, and the values count in the server's arm", async () => {
  const [server, changes] = [new Server(), [] as string[]];
  const device = server.tab({ onChange: (_, arm) => changes.push(arm) });
  assert.equal(await device.enrol("test", { rollout: { ...OPEN, weights: [1, 1e-12] } }), "a");
  device.record("test", { x: 1 });
  await settle();
  assert.deepEqual([changes, server.total, server.errors[0]?.code], [["b"], 1, "conflict"]);
});

test("a deleted experiment shows the control, until the server knows it again", async () => {
  const server = new Server();
  await server.tab().enrol("test");
  for (const [rollout, arm] of [
    [undefined, "a"],
    [OPEN, "b"],
  ] as const) {
    [server.deleted, server.rollout] = [!rollout, rollout];
    await server.tab().resume("test");
    await settle();
    assert.equal(await server.tab({ fetch: offline }).resume("test"), arm);
  }
});

test("what is recorded has no part in when the rollout is asked for", async (t) => {
  const time = clock(t);
  const asked = [];
  for (const values of [{}, { x: 1 }]) {
    const server = new Server();
    const device = server.tab();
    await device.enrol("test");
    for (let turn = 0; turn < 3; turn++) {
      device.record("test", values);
      time.tick(30_000);
      await settle();
      asked.push(server.asked);
    }
    device.close();
  }
  assert.deepEqual(asked, [1, 2, 3, 1, 2, 3]);
});

test("enrolling behind the page is tried again, or ends in the fallback", async (t) => {
  const time = clock(t);
  const server = new Server();
  const device = server.tab();
  server.trouble = offline;
  await device.enrol("test", { rollout: OPEN });
  device.record("test", { x: 1 });
  await settle();
  server.trouble = undefined;
  time.tick(30_000);
  await settle();
  assert.equal(server.total, 1);

  const [closed, changes] = [new Server(), [] as string[]];
  closed.trouble = refuse;
  const other = closed.tab({ onChange: (_, arm) => changes.push(arm) });
  await other.enrol("test", { rollout: OPEN, fallback: "plain" });
  await settle();
  assert.deepEqual(changes, ["plain"]);
});

test("a visitor who never enrolled remembers a stop", async () => {
  const server = new Server();
  [server.trouble, server.rollout] = [refuse, { ...STOPPED, show: "b" }];
  await server.tab().enrol("test");
  assert.equal(await server.tab({ fetch: offline }).enrol("test", { fallback: "a" }), "b");
});
