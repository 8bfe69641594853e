import assert from "node:assert/strict";
import { mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { Device, memoryStorage } from "../src/index.js";
import { fileStorage } from "../src/node.js";
import { offline, Server, TRUSTEE } from "./server.js";

const trustees = [TRUSTEE];

test("tabs that enrol at once are one device, with one report id and one charge", async () => {
  const server = new Server();
  const tabs = [server.tab(), server.tab(), server.tab()];
  await Promise.all(tabs.map((tab) => tab.enrol("shop")));
  await Promise.all(tabs.map((tab) => tab.report("shop")));
  assert.equal(server.credentials.size, 1);
  assert.equal(new Set(server.reports.map(({ id }) => id)).size, 1);
  assert.deepEqual(server.versions, [1, 2, 3]);
  assert.deepEqual(await server.tab().spent(), { epsilon: 0.1, delta: 1e-6 });
});

test("a lost answer is asked for again as the same device, which then needs no network", async () => {
  const server = new Server();
  server.trouble = offline;
  await assert.rejects(server.tab().enrol("shop"), { code: "unavailable" });
  assert.equal(await server.tab().resume("shop"), null);
  server.trouble = undefined;
  await server.tab().enrol("shop");
  server.trouble = offline;
  assert.equal(await server.tab().enrol("shop"), "b");
  assert.equal(await server.tab().resume("shop"), "b");
  assert.equal(server.credentials.size, 1);
  await assert.rejects(server.tab().enrol("shop", { arm: "a" }), { code: "conflict" });
});

const never = () => new Promise<never>(() => {});
for (const [name, trouble, storage] of [
  ["a silent server", never, memoryStorage()],
  ["a proxy's page", async () => new Response("<h1>Log in</h1>"), memoryStorage()],
  ["silent storage", undefined, { ...memoryStorage(), update: never }],
] as const) {
  test(`with ${name}, the page gets its fallback and goes on`, async () => {
    const server = new Server();
    server.trouble = trouble;
    const tab = server.tab({ timeoutMs: 50, storage });
    assert.equal(await tab.enrol("shop", { fallback: "a" }), "a");
    tab.record("shop", { x: 1 });
    assert.equal((await tab.report("shop")).state, "left-out");
    assert.deepEqual(
      [server.errors.map(({ code }) => code), server.reports],
      [["unavailable"], []],
    );
  });
}

const metric = { name: "x", bounds: [0, 1], missing: 0 };
const lowOrder = "01".padEnd(64, "0");
const aboveThePrime = "f6".padEnd(64, "f");
for (const [spec, reason] of [
  [{ aggregation: {} }, /masks = "peers"/],
  [{ aggregation: { masks: "both", trustee: TRUSTEE } }, /masks = "both"/],
  [{ aggregation: { masks: "trustee" } }, /has no trustee/],
  [{ aggregation: { masks: "trustee", trustee: "09".repeat(32) } }, /one that it pins/],
  [{ aggregation: { masks: "trustee", trustee: lowOrder } }, /not a usable/],
  [{ aggregation: { masks: "trustee", trustee: aboveThePrime } }, /not a usable/],
  [{ privacy: { epsilon: 5.1, delta: 1e-6 } }, /ε = 5.1/],
  [{ privacy: { epsilon: 1, delta: 1e-4 } }, /δ = 0.0001/],
  [{ privacy: { epsilon: "99", delta: 1e-6 } }, /spec.privacy.epsilon = "99"/],
  [{ privacy: { epsilon: -1, delta: 1e-6 } }, /spec.privacy.epsilon = -1/],
  [{ name: "another" }, /another experiment/],
  [{ arms: ["a", "c"] }, /another experiment/],
  [{ metrics: [{ ...metric, missing: undefined }] }, /no `missing` rule/],
  [{ metrics: [{ ...metric, log: true }] }, /does not know spec.metrics\[0\].log/],
  [{ metrics: Array(751).fill(metric) }, /1502 channels/],
] as const) {
  test(`a device refuses, pays nothing and sends no report: ${reason.source}`, async () => {
    const server = new Server(spec);
    const tab = server.tab({ policy: { trustees: [TRUSTEE, lowOrder, aboveThePrime] } });
    await assert.rejects(tab.enrol("shop"), { code: "refused", message: reason });
    assert.deepEqual([await tab.spent(), server.reports], [{ epsilon: 0, delta: 0 }, []]);
  });
}

test("the budget is exact, holds among tabs, and is not refunded by forgetting", async () => {
  const server = new Server();
  const tab = () => server.tab({ policy: { trustees, budgetEpsilon: 0.3 } });
  const names = ["one", "two", "three", "four"];
  const arms = await Promise.all(names.map((name) => tab().enrol(name, { fallback: "a" })));
  assert.deepEqual(arms, ["b", "b", "b", "a"]);
  await tab().forget("one");
  await assert.rejects(tab().enrol("one"), /already spent 0.3 of its budget of 0.3/);
});

test("a policy that is tightened stops a device that has enrolled", async () => {
  const server = new Server();
  await server.tab().enrol("shop");
  const strict = server.tab({ policy: { trustees, maxEpsilon: 0.05 } });
  await assert.rejects(strict.enrol("shop"), { code: "refused" });
});

test("wrong options are named at once", () => {
  const storage = memoryStorage();
  for (const [server, options, message] of [
    ["https://a.example", { storage }, /Pin the trustee/],
    ["https://a.example", { storage, policy: { trustees: ["KEY"] } }, /64 hexadecimal/],
    ["https://a.example", { storage, policy: { trustees, max_epsilon: 1 } }, /no "max_epsilon"/],
    ["https://a.example", { storage, policy: { trustees, maxDelta: Number.NaN } }, /maxDelta/],
    ["https://a.example", { storage, policy: { trustees }, timeoutMs: 0 }, /timeoutMs/],
    ["https://a.example", { policy: { trustees } }, /`storage`/],
    ["a.example:8080", { storage, policy: { trustees } }, /must be a URL/],
    ["http://a.example\\.localhost", { storage, policy: { trustees } }, /must be a URL/],
    ["http://localhost:1@a.example", { storage, policy: { trustees } }, /must be a URL/],
    ["http://127.0.0.1.example", { storage, policy: { trustees } }, /not loopback/],
  ] as const) {
    assert.throws(() => new Device(server, options as never), { code: "invalid-input", message });
  }
});

test("a file keeps a device private and whole, and a damaged one is left alone", async (t) => {
  const folder = mkdtempSync(join(tmpdir(), "fedab-"));
  t.after(() => rmSync(folder, { recursive: true }));
  const [server, path] = [new Server(), join(folder, "app", "device.json")];
  for (const _ of [1, 2]) {
    const device = server.tab({ storage: fileStorage(path) });
    await device.enrol("shop");
    await device.report("shop");
  }
  assert.deepEqual([server.credentials.size, server.versions], [1, [1, 2]]);
  assert.equal(statSync(path).mode & 0o077, 0);
  writeFileSync(path, "[[");
  await assert.rejects(server.tab({ storage: fileStorage(path) }).enrol("shop"), /device.json/);
  assert.equal(readFileSync(path, "utf8"), "[[");
});

test("format 2's single file opens with its values", async (t) => {
  const folder = mkdtempSync(join(tmpdir(), "fedab-"));
  t.after(() => rmSync(folder, { recursive: true }));
  const [server, path] = [new Server(), join(folder, "device.json")];
  const before = server.tab();
  await before.enrol("shop");
  before.record("shop", { x: 4 });
  await before.close();
  const shelf = [...(server.storage.shelf as Map<string, string>)];
  writeFileSync(path, JSON.stringify([["state", server.storage.peek?.()], ...shelf]));
  const device = server.tab({ storage: fileStorage(path) });
  await device.spent();
  assert.equal(await device.resume("shop"), "b");
  await device.close();
  assert.deepEqual([server.credentials.size, server.versions], [1, [1, 2]]);
  assert.match(readFileSync(`${path}.shelf`, "utf8"), /sum\\",4/);
});

test("a server's address is read as a browser would", async () => {
  for (const [server, start] of [
    ["HTTPS://Ab.Example:8443/Under/here//", "https://ab.example:8443/Under/here"],
    ["https://ab.example?query#part", "https://ab.example"],
    ["http://[::1]:7080/", "http://[::1]:7080"],
    ["http://shop.localhost", "http://shop.localhost"],
  ] as const) {
    const asked: unknown[] = [];
    const fetch = (url: unknown) => (asked.push(url) ? offline() : never());
    const device = new Device(server, { storage: memoryStorage(), policy: { trustees }, fetch });
    await assert.rejects(device.enrol("shop"));
    assert.deepEqual(asked, [`${start}/fedab.v1.DeviceService/Enrol`]);
  }
});
