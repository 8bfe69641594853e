// A budget for a period. docs/protocol/privacy.md has the argument that these tests check.

import assert from "node:assert/strict";
import { type TestContext, test } from "node:test";
import { transaction } from "../src/state.js";
import { clock, Server, TRUSTEE } from "./server.js";

const DAY = 86_400;
const policy = { trustees: [TRUSTEE], budgetEpsilon: 0.2, budgetDays: 365 };

/** Joins one experiment after another, each at ε = 0.1, on the days that each clock shows. */
function member(t: TestContext) {
  const [time, server] = [clock(t), new Server()];
  let count = 0;
  async function joins(day: number, serverDay = day): Promise<boolean> {
    time.setSystemTime(1e12 + 1000 * DAY * day);
    server.newer.enrol = Number.isNaN(serverDay) ? [] : [[], 0, [0], [2e9 + DAY * serverDay]];
    return (await server.tab({ policy }).enrol(`e${count++}`, { fallback: "a" })) === "b";
  }
  return { server, joins };
}

test("each charge leaves the budget after the period", async (t) => {
  const { server, joins } = member(t);
  const joined = [];
  for (const day of [0, 100, 364.9, 365, 464, 465]) joined.push(await joins(day));
  assert.deepEqual(joined, [true, true, false, true, false, true]);
  assert.match(server.errors[0]?.message ?? "", /spent 0.2 of its budget of 0.2 for 365 days/);
  assert.equal((await server.tab().spent()).epsilon, 0.4);
});

test("neither clock alone refills the budget", async (t) => {
  const { joins } = member(t);
  assert.deepEqual([await joins(0), await joins(0)], [true, true]);
  const later = [await joins(1000, 1), await joins(1, 1000), await joins(1000, Number.NaN)];
  assert.deepEqual(later, [false, false, false]);
});

test("a charge that a release stored counts for a whole period from the next answer", async (t) => {
  const { server, joins } = member(t);
  const old = { experiment: "old", epsilon: 0.2, delta: 0 };
  await transaction(server.storage, ({ ledger }) => ledger.push(old));
  assert.deepEqual([await joins(5000), await joins(5364), await joins(5365)], [false, false, true]);
});

test("a period that would limit nothing is refused", () => {
  const server = new Server();
  assert.throws(() => server.tab({ policy: { ...policy, budgetDays: 0 } }), /above 0/);
  assert.throws(
    () => server.tab({ policy: { trustees: [TRUSTEE], budgetDays: 9 } }),
    /needs budget/,
  );
});
