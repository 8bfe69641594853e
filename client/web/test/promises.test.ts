// A device's three promises, over generated visits. docs/developers/web.md states them.
//
// The seed is fixed. To search further: FEDAB_SEED=2 FEDAB_RUNS=20000 npm test promises

import assert from "node:assert/strict";
import { test } from "node:test";
import { install } from "@sinonjs/fake-timers";
import fc from "fast-check";
import { type Action, type Setting, World } from "./model/world.js";

const seed = Number(process.env.FEDAB_SEED ?? 1);
const numRuns = Number(process.env.FEDAB_RUNS ?? 60);

const one = fc.constantFrom;
const onPage = (...acts: Extract<Action, { page: number }>["do"][]) =>
  fc.record({ do: one(...acts), page: fc.nat(2) });
const always = (action: Action) => fc.constant(action);

const open = fc.record({
  do: one("open"),
  call: one("arm", "enrol", "resume"),
  inline: one("none", "as built", "live"),
});
const wait = fc.record({ do: one("wait"), ms: one(5_000, 40_000, 70_000) });
const network = fc.record({ do: one("network"), is: one("up", "slow", "up", "down") });
const pages = [
  open,
  open,
  onPage("record"),
  onPage("record"),
  onPage("close", "hide", "show", "crash"),
];

/** Records on both sides of a window's edge, with a jump of the clock before or after them. */
const acrossAnEdge = fc.tuple(one(2e8, -2e8), fc.boolean()).map(([ms, first]): Action[] => {
  const jump: Action = { do: "move the clock", ms };
  const page: Action = { do: "open", call: "arm", inline: "none" };
  const record: Action = { do: "record", page: 0 };
  const records: Action[] = [record, { do: "wait", ms: 40_000 }, record];
  return [page, ...(first ? [jump, ...records] : [...records, jump]), page];
});

/** Each kind of trouble is tried alone, where it is dense, and then all of them together. */
const TROUBLES: Record<string, fc.Arbitrary<Action | Action[]>[]> = {
  "pages, tabs and waiting": [wait],
  "delays and outages": [network, network, wait],
  "ramps and stops": [always({ do: "ramp" }), always({ do: "stop" }), wait],
  "clock jumps": [
    fc.record({ do: one("move the clock"), ms: one(2e8, 90_000, -2e8) }),
    wait,
    acrossAnEdge,
  ],
  "cleared storage": [always({ do: "clear localStorage" })],
  "restored storage": [always({ do: "back up" }), always({ do: "restore" })],
  consent: [onPage("opt out"), onPage("opt in")],
  "a name that is created again": [always({ do: "create again" })],
};
TROUBLES["all of these"] = Object.values(TROUBLES).flat();

/** Every visit ends with a page that only resumes, and that can reach the server. */
const LAST: Action[] = [
  { do: "network", is: "up" },
  { do: "open", call: "resume", inline: "none" },
];

/** Gives the requests. Each size of random bytes has its own stream, so a record shifts no key. */
async function visit(setting: Setting, luck: number, actions: Action[]): Promise<string[]> {
  const streams = new Map<number, number>();
  crypto.getRandomValues = (array) => {
    const bytes = array as unknown as Uint8Array;
    let state = streams.get(bytes.length) ?? luck;
    for (let i = 0; i < bytes.length; i++) {
      state = (state * 48_271) % (2 ** 31 - 1);
      bytes[i] = state >> 8;
    }
    streams.set(bytes.length, state);
    return array;
  };
  const clock = install({
    now: 1e12,
    toFake: ["setTimeout", "clearTimeout", "setInterval", "clearInterval", "Date", "performance"],
  });
  try {
    const world = new World(clock, setting);
    for (const action of [...actions, ...LAST]) await world.act(action);
    return world.requests;
  } finally {
    clock.uninstall();
  }
}

for (const [name, troubles] of Object.entries(TROUBLES)) {
  test(`the three promises hold with ${name}`, async (t) => {
    t.mock.method(Math, "random", () => 0.5);
    const usual = troubles.length > 5 ? [...pages, ...pages, ...pages] : pages;
    const property = fc.asyncProperty(
      fc.record({ windowMs: one(100_000, Number.POSITIVE_INFINITY), traffic: one(1, 1, 0) }),
      fc.noShrink(fc.integer({ min: 1, max: 2 ** 30 })),
      fc.array(fc.oneof<fc.Arbitrary<Action | Action[]>[]>(...usual, ...troubles), {
        maxLength: 20,
        size: "max",
      }),
      async (setting, luck, actions) => {
        const buyer = await visit({ ...setting, records: true }, luck, actions.flat());
        const other = await visit({ ...setting, records: false }, luck, actions.flat());
        assert.deepEqual(buyer, other, "A record has changed the requests."); // promise 2
      },
    );
    await fc.assert(property, { seed, numRuns, includeErrorInReport: true });
  });
}
