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
  "consent and cleared storage": [
    onPage("opt out", "opt out", "opt in"),
    always({ do: "clear localStorage" }),
    wait,
  ],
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

async function check(setting: Omit<Setting, "records">, luck: number, actions: Action[]) {
  const buyer = await visit({ ...setting, records: true }, luck, actions);
  const other = await visit({ ...setting, records: false }, luck, actions);
  assert.deepEqual(buyer, other, "A record has changed the requests."); // promise 2
}

const ARM: Action = { do: "open", call: "arm", inline: "none" };
const RESUME: Action = { do: "open", call: "resume", inline: "none" };
const CLEAR: Action = { do: "clear localStorage" };
const RECORD: Action = { do: "record", page: 0 };
const OPT_OUT: Action = { do: "opt out", page: 0 };
const WAIT: Action = { do: "wait", ms: 70_000 };
const lookAway = (page: number): Action[] => [
  { do: "hide", page },
  { do: "show", page },
];

/** Visits that are too rare for the usual number of runs. */
const RARE: Record<string, Action[]> = {
  "an opt-out outlasts localStorage": [ARM, RECORD, OPT_OUT, CLEAR, WAIT, WAIT],
  "a record after an opt-out and a clearing is not kept": [ARM, OPT_OUT, CLEAR, RECORD],
  "another tab's opt-out outlasts localStorage": [ARM, ARM, OPT_OUT, ...lookAway(1), CLEAR, WAIT],
  "a tab that has missed an opt-out erases its values when it learns of it": [
    ...[ARM, RECORD, ARM],
    { do: "opt out", page: 1 },
    CLEAR,
    ...lookAway(0),
  ],
  "the next page erases the values of a tab that has missed an opt-out": [
    ...[ARM, RECORD, ARM],
    { do: "opt out", page: 1 },
    CLEAR,
    { do: "close", page: 0 },
  ],
  "a stop that another tab has heard of outlasts localStorage": [
    ARM,
    { do: "hide", page: 0 },
    { do: "stop" },
    ARM,
    { do: "network", is: "down" },
    { do: "show", page: 0 },
    CLEAR,
    WAIT,
  ],
  "a tab that hides after a clearing reports another tab's record": [
    ARM,
    ARM,
    RECORD,
    CLEAR,
    { do: "hide", page: 1 },
  ],
  "a tab that closes after a clearing does not hide it from the others": [
    ...[ARM, ARM, ARM, RECORD, CLEAR],
    { do: "close", page: 2 },
    { do: "hide", page: 1 },
  ],
  "a page that resumed early reports once another has hidden after a clearing": [
    ...[RESUME, ARM, RECORD, CLEAR],
    { do: "hide", page: 1 },
    { do: "close", page: 0 },
  ],
  "a record between two clearings counts": [RESUME, ARM, CLEAR, RECORD, CLEAR],
  "a record between two clearings outlasts its page": [
    ...[RESUME, ARM, CLEAR, RECORD],
    { do: "crash", page: 0 },
    CLEAR,
  ],
};

for (const [name, actions] of Object.entries(RARE)) {
  test(name, async (t) => {
    t.mock.method(Math, "random", () => 0.5);
    await check({ windowMs: 100_000, traffic: 1 }, 1, actions);
  });
}

test("a page that opts in enrols, even if it has missed the opt-out", async (t) => {
  t.mock.method(Math, "random", () => 0.5);
  const actions: Action[] = [ARM, ARM, OPT_OUT, { do: "ramp" }, { do: "opt in", page: 1 }];
  await check({ windowMs: 100_000, traffic: 0 }, 1, actions);
});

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
      (setting, luck, actions) => check(setting, luck, actions.flat()),
    );
    await fc.assert(property, { seed, numRuns, includeErrorInReport: true });
  });
}
