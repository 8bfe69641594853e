import assert from "node:assert/strict";
import { test } from "node:test";
import { Journal } from "../src/journal.js";
import type { Shelf } from "../src/storage.js";
import { clock } from "./server.js";

type Write = (copy: Map<string, string>) => unknown;

/** Tabs as a browser has them: each with its own copy, to which the others' writes come late. */
function laggingTabs(count: number) {
  const tabs = Array.from({ length: count }, () => ({
    copy: new Map<string, string>(),
    due: [] as Write[],
  }));
  return tabs.map((tab) => {
    const write = (change: Write) => {
      change(tab.copy);
      for (const other of tabs) if (other !== tab) other.due.push(change);
    };
    const shelf: Shelf = {
      keys: () => [...tab.copy.keys()],
      get: (key) => tab.copy.get(key),
      set: (key, text) => write((copy) => copy.set(key, text)),
      delete: (key) => write((copy) => copy.delete(key)),
    };
    const catchUp = (most = tab.due.length) => {
      for (const change of tab.due.splice(0, most)) change(tab.copy);
    };
    return { journal: new Journal(shelf, "j"), copy: tab.copy, catchUp };
  });
}

const total = (journal: Journal) => journal.nextVersion().values.get("x");

test("tabs that see each other late lose no record, count none twice, and stay small", (t) => {
  const time = clock(t);
  let seed = 1;
  const below = (limit: number) => {
    seed = (seed * 48_271) % (2 ** 31 - 1);
    return seed % limit;
  };
  const tabs = laggingTabs(3);
  for (let turn = 1; turn <= 1_000; turn++) {
    tabs[below(3)]?.journal.record([["x", "sum", turn]]);
    tabs[below(3)]?.catchUp(below(6));
    if (turn % 10 === 0) for (const tab of tabs) tab.catchUp();
    time.tick(below(900));
  }
  for (const tab of tabs) {
    assert.equal(total(tab.journal), 500_500);
    assert.ok(tab.copy.size < 50, `${tab.copy.size} entries`);
  }
});

test("a tab that is behind does not set the version back", () => {
  const [ahead, behind] = laggingTabs(2);
  assert.ok(ahead && behind);
  for (const version of [1, 2, 3]) assert.equal(ahead.journal.nextVersion().version, version);
  assert.equal(behind.journal.nextVersion().version, 1);
  ahead.catchUp();
  assert.equal(new Journal(ahead.copy, "j").nextVersion().version, 4);
});

test("the last record is the last, though the clock is set back", (t) => {
  const time = clock(t);
  const journal = new Journal(new Map(), "j");
  journal.record([["x", "last", 1]]);
  time.setSystemTime(1e11);
  journal.record([["x", "last", 2]]);
  assert.equal(total(journal), 2);
});

test("a shelf that fills up loses nothing that this tab or its backup holds", () => {
  const shelf = new Map<string, string>();
  const journal = new Journal(shelf, "j");
  journal.record([["x", "sum", 1]]);
  shelf.set = () => assert.fail("the quota is used up");
  journal.record([["x", "sum", 2]]);
  const next = new Journal(shelf, "j");
  next.merge(journal.merge([]));
  assert.deepEqual([total(journal), total(next)], [3, 3]);
});

test("once the report is final, no tab or backup brings the values back", () => {
  const shelf = new Map([["the site's own", "stays"]]);
  const [first, second] = [new Journal(shelf, "j"), new Journal(shelf, "j")];
  second.record([["x", "last", 7]]);
  const backup = second.merge([]);
  first.mark("final");
  second.record([["x", "last", 8]]);
  assert.deepEqual(second.merge(backup), [["mark/final", ""]]);
  assert.deepEqual([...shelf.keys()], ["the site's own", "fedab/j/mark/final"]);
});
