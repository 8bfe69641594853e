import assert from "node:assert/strict";
import { test } from "node:test";
import { OPEN, offline, Server, settle } from "./server.js";

async function buyer() {
  const server = new Server();
  const device = server.tab();
  await device.enrol("test");
  device.record("test", { x: 7.25 });
  await device.report("test");
  return { server, device };
}

test("an opt-out withdraws the report, erases the values and the credential, and lasts", async () => {
  const { server, device } = await buyer();
  const { journal } = JSON.parse(server.storage.peek?.() ?? "").enrolments[0];
  assert.equal(await server.tab().optOut(), true);
  device.record("test", { x: 7.25 });
  await device.close();
  let backup: string | undefined;
  await server.storage.backUp?.(journal, (text) => {
    backup = text;
    return text ?? "";
  });
  const kept = [server.storage.peek?.(), backup, ...(server.storage.shelf as Map<string, string>)];
  assert.doesNotMatch(kept.join(), /7\.25|credential/);
  assert.deepEqual([server.withdrawals, server.versions], [1, [1]]);

  for (const cleared of [false, true]) {
    if (cleared) server.clearShelf();
    const next = server.tab({ fetch: () => assert.fail("it has called the server") });
    assert.equal(next.arm("test", { rollout: OPEN }), "a");
    assert.equal(await next.enrol("other", { fallback: "plain" }), "plain");
    await assert.rejects(next.enrol("third"), { code: "refused", message: /opted out/ });
    assert.deepEqual([await next.optedOut(), (await next.spent()).epsilon], [true, 0.1]);
  }
  assert.deepEqual(server.errors, []);
});

test("a withdrawal that fails is tried again by the next page", async () => {
  const { server, device } = await buyer();
  server.trouble = offline;
  assert.equal(await device.optOut(), false);
  server.trouble = undefined;
  for (const _ of [1, 2]) {
    await server.tab().resume("test");
    await settle();
  }
  assert.equal(server.withdrawals, 1);
});

test("an opt-out holds at once, and is finished later if the locked storage is lost", async () => {
  const { server, device } = await buyer();
  const update = () => Promise.reject(new Error("lost"));
  await assert.rejects(server.tab({ storage: { ...server.storage, update } }).optOut());
  await device.close();
  assert.equal(server.tab().arm("test", { fallback: "a" }), "a");
  await settle();
  assert.deepEqual([server.versions, server.withdrawals], [[1], 1]);
});

test("an opt-in does not undo an opt-out that the locked storage has missed", async () => {
  const { server, device } = await buyer();
  const update = () => Promise.reject(new Error("lost"));
  await assert.rejects(server.tab({ storage: { ...server.storage, update } }).optOut());
  await device.report("test");
  await device.optIn();
  assert.equal(await server.tab().enrol("test", { fallback: "a" }), "a");
  await settle();
  assert.deepEqual([server.credentials.size, server.withdrawals], [1, 1]);
});

test("an enrolment under way ends with an opt-out, and costs nothing", async () => {
  const server = new Server();
  const [device, answer] = [server.tab(), server.hold()];
  const enrolled = device.enrol("test", { fallback: "a" });
  await settle();
  await device.optOut();
  answer();
  assert.deepEqual([await enrolled, server.reports, (await device.spent()).epsilon], ["a", [], 0]);
});

test("who opts in again joins new experiments, and none a second time", async () => {
  const { server, device } = await buyer();
  await device.optOut();
  await device.optIn();
  const arms = ["test", "other"].map((name) => device.enrol(name, { fallback: "a" }));
  assert.deepEqual([await Promise.all(arms), server.credentials.size], [["a", "b"], 2]);
});
