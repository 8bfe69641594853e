// Metrics with a window of their own, by the vectors that the Python device and logs pass too.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { type TestContext, test } from "node:test";
import { clipped } from "../src/encoding.js";
import { Recorder } from "../src/recorder.js";
import { parseSpec } from "../src/spec.js";
import type { Recorded } from "../src/values.js";
import { clock, Server, settle } from "./server.js";

const vectors = JSON.parse(readFileSync("../../tests/vectors/windows.json", "utf8"));
const { waves, metrics } = JSON.parse(vectors.spec);
const spec = parseSpec(vectors.spec);
const DAY = 86_400;

/** A visitor for whom a new page opens at each step. Times are in seconds since enrolment. */
async function visitor(t: TestContext) {
  const [time, server] = [clock(t), new Server({ waves, metrics })];
  const [start, made] = [Date.now(), t.mock.method(Recorder.prototype, "nextVersion")];
  let page = server.tab();
  await page.enrol("shop");
  const open = () => {
    page = server.tab();
    return page.resume("shop");
  };
  return {
    server,
    record(seconds: number, values: Recorded, onNewPage = false) {
      time.setSystemTime(start + 1000 * seconds);
      if (onNewPage) void open();
      page.record("shop", values);
    },
    /** Gives the values of the report that the server is left with. */
    async step(seconds: number, elapsed: number) {
      time.setSystemTime(start + 1000 * seconds);
      server.newer.report = () => [0, [waves.window_seconds - elapsed]];
      await open();
      await page.report("shop");
      await settle();
      return made.mock.calls.at(-1)?.result?.values ?? new Map();
    },
  };
}

function byMetric(read: (variable: (typeof spec.metrics)[number]["outcome"]) => number | null) {
  const rows = spec.metrics.map(({ outcome, second }, i): [string, (number | null)[]] => [
    metrics[i].name,
    (second ? [outcome, second] : [outcome]).map(read),
  ]);
  return Object.fromEntries(rows);
}

for (const person of [...vectors.people, ...vectors.taken_back]) {
  for (const online of [false, true]) {
    test(`${person.name}, ${online ? "online" : "offline until the end"}`, async (t) => {
      const { record, step } = await visitor(t);
      for (const { seconds, values } of person.records) {
        record(seconds, values, true);
        if (online) await step(seconds, seconds);
      }
      for (const _ of ["by its own clock", "as the answer has placed them"]) {
        const values = await step(9 * DAY, 9 * DAY);
        assert.deepEqual(
          byMetric(({ key }) => values.get(key) ?? null),
          person.combined,
        );
        assert.deepEqual(
          byMetric((variable) => clipped(variable, values)),
          person.reported,
        );
      }
    });
  }
}

for (const { name, events, days } of vectors.clocks) {
  test(`a clock that jumps moves no record to another day: ${name}`, async (t) => {
    const { record, step } = await visitor(t);
    let values = new Map();
    for (const event of events) {
      if ("answer" in event) values = await step(event.clock, event.answer);
      else record(event.clock, event.values);
    }
    const found = Object.entries(byMetric(({ key }) => values.get(key) ?? null));
    const opened = found.filter(([metric, all]) => metric.startsWith("day") && all[0]);
    assert.deepEqual(
      opened.map(([metric]) => metric),
      days,
    );
  });
}

test("the timeline stays small, outlasts a cleared shelf, and goes with the last answer", async (t) => {
  const { server, record, step } = await visitor(t);
  const timed = () => [...server.storage.shelf.keys()].filter((key) => key.includes("/timed/"));
  for (let n = -20; n < 40; n++) record(DAY + 60 * n, { spend: n === 4 ? null : 1 });
  const summary = server.storage.shelf.get(timed().find((key) => key.endsWith("=")) ?? "");
  assert.deepEqual([timed().length, JSON.parse(summary ?? "").waiting.length], [2, 16]);
  await settle();
  server.clearShelf();
  const values = await step(2 * DAY, 2 * DAY);
  assert.deepEqual(byMetric(({ key }) => values.get(key) ?? null).count, [35]);
  server.final = true;
  await step(9 * DAY, 9 * DAY);
  assert.deepEqual(timed(), []);
});

test("a page that stays open reports at the end of a window that no timer can span", async (t) => {
  const time = clock(t);
  const server = new Server({ waves: { window_seconds: 366 * DAY } });
  await server.tab().enrol("shop");
  await time.tickAsync(60_000);
  await settle();
  assert.deepEqual(server.versions, [1]);
  time.setSystemTime(Date.now() + 366_000 * DAY);
  await time.tickAsync(30_000);
  assert.deepEqual(server.versions, [1, 2]);
});

test("a metric's window that ends after the wave's is refused", () => {
  const text = JSON.stringify({ ...JSON.parse(vectors.spec), waves: { window_seconds: DAY } });
  assert.throws(() => parseSpec(text), /ends after that of the wave/);
});
