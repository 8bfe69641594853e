// One visitor's browser, the network and an aggregator, with what the three promises entitle the
// visitor to. It knows the SDK only by its exports.

import assert from "node:assert/strict";
import type { Clock } from "@sinonjs/fake-timers";
import { Device, type Moments, type Rollout } from "../../src/index.js";
import { read } from "../../src/protobuf.js";
import { Aggregator, type Answer, CONTROL, type Member, TIMED_MS, TRUSTEE } from "./aggregator.js";
import { type Disk, mountDisk, pageStorage } from "./profile.js";

export type Network = "up" | "down" | "slow";

export type Action =
  | { do: "open"; call: "arm" | "enrol" | "resume"; inline: "none" | "as built" | "live" }
  | { do: "record" | "hide" | "show" | "close" | "crash" | "opt out" | "opt in"; page: number }
  | { do: "wait" | "move the clock"; ms: number }
  | { do: "network"; is: Network }
  | { do: "ramp" | "stop" | "create again" | "clear localStorage" | "back up" | "restore" };

export interface Setting {
  readonly windowMs: number;
  readonly traffic: 0 | 1;
  /** Without it, the same visit is made with no call of `record`. */
  readonly records: boolean;
}

interface Page {
  readonly device: Device;
  readonly wantsArm: boolean;
  /** It was opened after the device had heard of a stop, or has shown the stop's arm since. */
  afterStop: boolean;
  moments?: Moments;
  inView: boolean;
  arm?: string;
  /** It has shown an arm of the experiment that had the name before. */
  rejoins?: boolean;
}

const MOST_RECORDS = 7; // record n has the value 3ⁿ, so the total tells how often each is counted
const isOwn = (arm: string | undefined) => arm === "b" || arm === "c";

export class World {
  /** All that the aggregator sees of the requests. */
  readonly requests: string[] = [];
  readonly #clock: Clock;
  readonly #setting: Setting;
  readonly #faults: string[] = [];
  #aggregator: Aggregator;
  #built: Rollout;
  #network: Network = "up";
  #delayed: (() => void)[] = [];
  #pages: Page[] = [];
  #copyDisk = mountDisk();
  #backup: { disk: Disk; records: number } | undefined;

  /** Whether each record must count, may count, or must not. */
  #records: ("must" | "may" | "must not")[] = [];
  /** Whether each record is within the second metric's window; undefined if nobody can tell. */
  #within: (boolean | undefined)[] = [];
  /** The first record that no answer has followed, and the clock's moves since the last answer. */
  #unplaced = { first: 0, moves: 0 };
  /** The tabs that have had no occasion to read of an opt-out. */
  #unaware = new Set<Page>();
  /** localStorage was cleared while there were some, and no page has read the storage since. */
  #misled = false;
  /** The arm of their own that the visitor has been shown. */
  #ownArm: string | undefined;
  /** What has happened so far that changes what the visitor is entitled to. */
  readonly #facts = new Set<
    | "enrolled" // a page has had the answer to its enrolment
    | "in step" // a page has had the answer to a report, since the storage or the clock changed
    | "application cleared" // it was in localStorage alone
    | "timed out"
    | "answer delayed"
    | "clock moved"
    | "stop heard"
    | "opted out"
    | "consent changed"
    | "left" // by opting out, for good
    | "created again" // and the device has not joined the new experiment yet
  >();

  constructor(clock: Clock, setting: Setting) {
    [this.#clock, this.#setting] = [clock, setting];
    this.#aggregator = new Aggregator(1, setting.windowMs, setting.traffic);
    this.#built = this.#aggregator.rollout;
  }

  async act(action: Action): Promise<void> {
    const page = "page" in action ? this.#pages[action.page % this.#pages.length] : undefined;
    if (action.do === "open") await this.#open(action);
    else if (action.do === "wait") await this.#wait(action.ms);
    else if (page) await this.#onPage(action.do, page);
    else this.#around(action);
    await this.#clock.tickAsync(50);
    assert.deepEqual(this.#faults, []);
    this.#checkCounted(false);
    this.#checkErased();
  }

  async #open({ call, inline }: Action & { do: "open" }): Promise<void> {
    const alive = () => this.#pages.includes(page);
    const page: Page = {
      wantsArm: call !== "resume",
      afterStop: this.#facts.has("stop heard"),
      inView: true,
      device: new Device("https://ab.example", {
        policy: { trustees: [TRUSTEE] },
        storage: pageStorage(alive),
        lifecycle: {
          inView: () => page.inView,
          watch(moments) {
            page.moments = moments;
            return () => {};
          },
        },
        fetch: (url, request) => this.#fetch(String(url), request ?? {}, page),
        onChange: (_, arm) => alive() && this.#paint(page, arm),
        onError() {},
      }),
    };
    this.#pages.push(page);
    const rollout = { none: undefined, "as built": this.#built, live: this.#aggregator.rollout }[
      inline
    ];
    const options = { fallback: "fallback", ...(rollout && { rollout }) };
    const paint = (arm: string | undefined) => arm && alive() && this.#paint(page, arm);
    if (call === "arm") paint(page.device.arm("shop", options));
    else if (call === "enrol") void page.device.enrol("shop", options).then(paint);
    else void page.device.resume("shop");
    await this.#clock.tickAsync(50);
    this.#hasRead([page]);
    if (this.#network !== "up") return;
    this.#checkCounted(true);
    this.#checkJoined(page);
  }

  async #wait(ms: number): Promise<void> {
    const [end, inStep] = [this.#member?.end ?? Number.NaN, this.#facts.has("in step")];
    const windowEnds = performance.now() < end && end < performance.now() + ms;
    if (this.#network === "slow" && !this.#facts.has("enrolled")) this.#facts.add("timed out");
    await this.#clock.tickAsync(ms);
    if (ms >= 30_000) this.#hasRead(this.#pages);
    if (this.#network !== "up") return;
    if (windowEnds && inStep && this.#pages.length) this.#checkCounted(true, true);
    if (ms < 60_000 || !this.#aggregator.show || this.#facts.has("consent changed")) return;
    for (const { arm, inView, wantsArm } of this.#pages) {
      assert.ok(!(inView && wantsArm && isOwn(arm)), "An open page has not heard of the stop.");
    }
  }

  async #onPage(act: Action["do"], page: Page): Promise<void> {
    const { device, moments } = page;
    const reports = this.#network === "up" && this.#facts.has("in step");
    if (act === "record") this.#record(page);
    else if (act === "show" && !page.inView) {
      page.inView = true;
      moments?.comeBack();
      this.#hasRead([page]);
    } else if (act === "close" || (act === "hide" && page.inView)) {
      page.inView = false;
      moments?.leave(act === "close");
      if (reports) this.#checkCounted(true);
      if (
        act === "hide" &&
        this.#network === "up" &&
        this.#facts.has("enrolled") &&
        isOwn(page.arm)
      ) {
        await this.#clock.tickAsync(50); // a hidden page has the time to read IndexedDB
        if (this.#facts.has("in step")) this.#checkCounted(true);
      }
    } else if (act === "opt out") {
      if (this.#facts.has("enrolled") || this.#facts.has("created again")) this.#facts.add("left");
      this.#facts.add("opted out").add("consent changed");
      this.#forgive();
      [this.#ownArm, this.#backup] = [undefined, undefined];
      if (!this.#facts.has("left")) this.#aggregator.members.clear(); // it may join as a new device
      this.#unaware = new Set(this.#pages);
      this.#hasRead([page]);
      void device.optOut();
      await this.#clock.tickAsync(50);
      assert.ok(!isOwn(page.arm), "The page still shows its arm after an opt-out.");
    } else if (act === "opt in" && this.#facts.delete("opted out")) {
      const wasOutside = page.arm;
      void device.optIn();
      await this.#clock.tickAsync(50);
      if (this.#network === "up" && wasOutside) this.#checkJoined(page);
    }
    if (act === "close" || act === "crash") {
      this.#pages = this.#pages.filter((p) => p !== page);
      this.#unaware.delete(page);
    }
  }

  #around(action: Action): void {
    const facts = this.#facts;
    if (action.do === "network") {
      this.#network = action.is;
      if (action.is !== "slow") for (const deliver of this.#delayed.splice(0)) deliver();
    } else if (action.do === "move the clock") {
      this.#clock.setSystemTime(Date.now() + action.ms);
      facts.add("clock moved").delete("in step");
      // Answers can place a record if the clock moved once, and by more than the time between them.
      this.#unplaced.moves += Math.abs(action.ms) > 1e8 ? 1 : 2;
      if (this.#unplaced.moves > 1) this.#within.fill(undefined, this.#unplaced.first);
    } else if (action.do === "ramp") this.#aggregator.traffic = 1;
    else if (action.do === "stop") this.#aggregator.show = CONTROL;
    else if (action.do === "clear localStorage") {
      localStorage.clear();
      facts.delete("in step");
      this.#misled ||= this.#unaware.size > 0;
      if (facts.has("enrolled")) return;
      facts.add("application cleared");
      this.#forgive();
    } else if (action.do === "back up" && facts.has("in step") && !facts.has("consent changed")) {
      this.#backup = { disk: this.#copyDisk(), records: this.#records.length };
    } else if (action.do === "restore" && this.#backup) {
      [this.#pages, this.#copyDisk] = [[], mountDisk(this.#backup.disk)];
      this.#forgive(this.#backup.records);
      for (const fact of ["in step", "stop heard"] as const) facts.delete(fact);
    } else if (action.do === "create again" && facts.has("enrolled")) {
      this.#aggregator = new Aggregator(this.#aggregator.createdAt + 1, this.#setting.windowMs, 1);
      [this.#pages, this.#built] = [[], this.#aggregator.rollout];
      [this.#ownArm, this.#backup] = [undefined, undefined];
      this.#records.fill("must not");
      for (const fact of ["enrolled", "in step", "stop heard"] as const) facts.delete(fact);
      facts.add("created again");
    }
  }

  #record({ device }: Page): void {
    if (this.#records.length === MOST_RECORDS) return;
    const facts = this.#facts;
    const left = (this.#member?.end ?? Number.POSITIVE_INFINITY) - performance.now();
    const kept = facts.has("enrolled") || !facts.has("application cleared");
    const must = this.#ownArm && kept && left > 0 && !this.#aggregator.show;
    // A slow answer makes the window seem to end later.
    const late = left < 0 && !facts.has("clock moved") && !facts.has("answer delayed");
    if (this.#setting.records) device.record("shop", { x: 3 ** this.#records.length });
    const elapsed = this.#setting.windowMs - left;
    const clear = facts.has("enrolled") && this.#unplaced.moves < 2 && !facts.has("answer delayed");
    this.#within.push(clear ? TIMED_MS[0] <= elapsed && elapsed < TIMED_MS[1] : undefined);
    this.#records.push(must ? "must" : late || facts.has("opted out") ? "must not" : "may");
  }

  /** Promise 3. */
  #paint(page: Page, arm: string): void {
    const [before, facts, fault] = [
      page.arm,
      this.#facts,
      (what: string) => this.#faults.push(what),
    ];
    page.arm = arm;
    page.rejoins ||= facts.has("created again");
    if (facts.has("created again")) return;
    if (!isOwn(arm)) {
      page.afterStop ||= arm === CONTROL && facts.has("stop heard");
      const entitled = this.#ownArm && !this.#aggregator.show && !facts.has("consent changed");
      const known = facts.has("enrolled") || isOwn(before);
      if (entitled && known) fault(`A visitor of arm ${this.#ownArm} is shown ${arm}.`);
      return;
    }
    if (facts.has("opted out") || facts.has("left")) fault("An arm is shown after an opt-out.");
    if (page.afterStop) fault("An arm is shown after the device has heard of a stop.");
    if (this.#ownArm && this.#ownArm !== arm) fault(`The arm was ${this.#ownArm}, and is ${arm}.`);
    const joinedElsewhere = page.rejoins || this.#ownArm || this.#pages.length > 1;
    if (before && !joinedElsewhere && !facts.has("consent changed") && !facts.has("timed out")) {
      fault(`An open page has changed from ${before} to ${arm}.`);
    }
    this.#ownArm = arm;
  }

  /** A page that can reach the server shows every visitor whom it admits their own arm. */
  #checkJoined({ wantsArm, arm }: Page): void {
    const out = (["opted out", "left", "timed out"] as const).some((fact) => this.#facts.has(fact));
    if (!wantsArm || out || this.#aggregator.show || !this.#aggregator.traffic) return;
    assert.ok(this.#member, "A visitor whom the experiment admits is not enrolled.");
    assert.equal(arm, this.#member.arm, "The page does not show the visitor's arm.");
  }

  /** Promise 1. With `reported`, the device has just been able to get a report through. */
  #checkCounted(reported: boolean, evenInWave = false): void {
    const member = this.#member;
    assert.ok(this.#aggregator.members.size <= 1, "The visitor is enrolled twice.");
    if (member && this.#ownArm) assert.equal(member.arm, this.#ownArm, "Counted in another arm.");
    const inTime = evenInWave || performance.now() < (member?.wave ?? Number.POSITIVE_INFINITY);
    // With a clock that was moved, only an answer within the window can place a record in it.
    const placed = !this.#facts.has("clock moved") || !member || performance.now() < member.end;
    const owed = reported && inTime && placed && (member || !this.#aggregator.show);
    for (const [n, due] of this.#setting.records ? this.#records.entries() : []) {
      const times = Math.floor((member?.total ?? 0) / 3 ** n) % 3;
      assert.ok(times <= (due === "must not" ? 0 : 1), `Record ${n} is counted ${times} times.`);
      assert.ok(times || due !== "must" || !owed, `Record ${n} is lost.`);
      const timed = Math.floor((member?.timed ?? 0) / 3 ** n) % 3;
      // A report that the clock has misled stands until the next one.
      const known = this.#facts.has("answer delayed") ? undefined : this.#within[n];
      const within =
        !this.#facts.has("clock moved") || (owed && !this.#unplaced.moves) ? known : undefined;
      const most = (due === "must not" && within !== undefined) || within === false ? 0 : 1;
      assert.ok(timed <= most, `Record ${n} is counted ${timed} times in the metric's window.`);
      assert.ok(timed || !within || due !== "must" || !owed, `Record ${n} is not in its window.`);
    }
  }

  #hasRead(pages: Page[]): void {
    for (const page of pages) this.#unaware.delete(page);
    if (pages.length) this.#misled = false;
  }

  /** After an opt-out no outcome is stored, unless a tab cannot know of it. */
  #checkErased(): void {
    if (!this.#facts.has("opted out") || this.#misled) return;
    const { local, database } = this.#copyDisk();
    const stored = [...Object.keys(local), ...database.values()].join();
    assert.doesNotMatch(stored, /(record|late)\//, "An outcome is stored after an opt-out.");
  }

  /** The records from that one on need not count any more. */
  #forgive(first = 0): void {
    this.#records = this.#records.map((due, n) => (due === "must" && n >= first ? "may" : due));
  }

  get #member(): Member | undefined {
    return [...this.#aggregator.members.values()][0];
  }

  async #fetch(url: string, request: RequestInit, page: Page): Promise<Response> {
    const alive = () => this.#pages.includes(page);
    if (!alive()) return new Promise(() => {});
    const method = /(\w+)(\?|$)/.exec(url)?.[1] ?? "";
    const body = (request.body ?? new Uint8Array()) as Uint8Array;
    const version = method === "SendReport" ? body[7] : "";
    this.requests.push(`${performance.now()} ms: ${method} ${version}, ${body.length} bytes`);
    if (
      method === "SendReport" &&
      !read(body).number(4) &&
      page.device.assignment("shop").reason === "excluded"
    ) {
      this.#faults.push("A page that knows of an opt-out has sent a report.");
    }
    if (this.#network === "down") throw new TypeError("Failed to fetch");
    const [aggregator, stopped] = [this.#aggregator, this.#aggregator.show];
    const answer = aggregator.answer(method, request);
    if (this.#network === "slow") {
      this.#facts.add("answer delayed");
      await new Promise<void>((deliver) => this.#delayed.push(deliver));
    } else await Promise.resolve();
    if (!alive() || request.signal?.aborted) return new Promise(() => {});
    if (typeof answer !== "string") this.#heard(method, !!stopped);
    return respond(answer);
  }

  #heard(method: string, stopped: boolean): void {
    const facts = this.#facts;
    if (stopped && !facts.has("consent changed")) facts.add("stop heard");
    if (method === "SendReport" && this.#network === "up") facts.add("in step");
    if (method !== "GetRollout") this.#unplaced = { first: this.#records.length, moves: 0 };
    if (method === "Enrol") facts.add("enrolled").delete("created again");
  }
}

/** Not a real `Response`, whose body takes turns of the event loop that the clock does not wait for. */
function respond(answer: Answer): Response {
  return {
    ok: typeof answer !== "string",
    headers: new Map([["content-type", "application/proto"]]),
    arrayBuffer: async () => (answer as Uint8Array).slice().buffer,
    json: async () => ({ code: answer }),
  } as unknown as Response;
}
